import { base32 } from 'multiformats/bases/base32'
import { base36 } from 'multiformats/bases/base36'
import { base58btc } from 'multiformats/bases/base58'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { identity } from 'multiformats/hashes/identity'
import { expect, it } from 'vitest'
import { carOf, cbor, folder, json } from '../../../testing/dags.js'
import { block } from '../../../testing/data.js'
import { BlockFormats } from '../src/block-formats.js'
import { CarStream } from '../src/car/car-stream.js'
import { parseCid } from '../src/parse-cid.js'

const inlineOf = (length) => CID.createV1(0x55, identity.digest(new Uint8Array(length).fill(255)))
const formats = new BlockFormats()

it.each(['Q', 'z', 'Z', 'k', 'K'])('refuses 130 kB that begin with %s by their length', (prefix) => {
  expect(() => parseCid(prefix + '2'.repeat(130_000))).toThrow(/^.{0,300}at most 512 characters/)
})

it("reads Kubo's longest CID in any base, and a longer one in base32, so that an old pin can be removed", () => {
  for (const base of [base58btc, base36])
    expect(parseCid(base.encode(inlineOf(128).bytes)).bytes).toEqual(inlineOf(128).bytes)
  expect(parseCid(base32.encode(inlineOf(5000).bytes)).bytes).toEqual(inlineOf(5000).bytes)
})

it.each(['{"/":"z', '{ "\\/" :\n"Q', '{"\\u002F":"\\u007a'])(
  'refuses a long dag-json link that begins %s',
  (start) => {
    const bytes = Buffer.from(`[${start}${'2'.repeat(130_000)}"}]`)
    expect(() => formats.linksOf(json().cid, bytes)).toThrow(/more than 512 characters/)
  },
)

it('reads dag-json with a long link in base32, and with text that looks like a long link', () => {
  const value = [{ '/': String(inlineOf(1000)) }, `{"/":"z${'2'.repeat(1000)}"}`]
  expect(formats.linksOf(json().cid, Buffer.from(JSON.stringify(value))).map(String)).toEqual([
    String(inlineOf(1000)),
  ])
})

it('refuses a long CID of version 0, which would be written in base58, as a link and as a root', async () => {
  const long = { cid: CID.createV0(create(0x12, new Uint8Array(100_000).fill(1))) }
  for (const { cid, bytes } of [cbor(long), folder(long)])
    expect(() => formats.linksOf(cid, bytes)).toThrow(/not 100000/)
  await expect(new CarStream(await carOf([long], [block('a')]), 2 ** 21, undefined).roots()).rejects.toThrow(
    /not 100000/,
  )
})
