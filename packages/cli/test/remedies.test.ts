import { mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { MemoryDatastore } from '@stowage/datastore-core'
import { Repo } from '@stowage/repo'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { sha256 } from 'multiformats/hashes/sha2'
import { expect, it } from 'vitest'
import { carOf } from '../../../testing/dags.js'
import { REMEDY_WORDS } from '../src/remedies.js'
import { HELLO, LIBRARY_NAMES, shell } from './shell.js'

// Besides each message that is expected here, `fails` checks that the error names nothing of the libraries.

it('words no remedy with a call or an option of the libraries', () => {
  const parameters = { call: 'copyTo', option: 'maxLinks', complaint: ' is wrong.' }
  for (const words of Object.values(REMEDY_WORDS))
    expect(typeof words === 'string' ? words : words(parameters)).not.toMatch(LIBRARY_NAMES)
})

it.each([
  ['add --cid-version 2', /: --cid-version is 0 or 1, not 2/],
  ['add --max-file-links 1', /: --max-file-links is a whole number from 2/],
  [`pin add --expires 2001-01-01 ${HELLO}`, /: --expires, 2001.*has passed/],
  ['migrate --helia-blocks absent', /as --helia-blocks\.\n/],
])('names the flag that is wrong in %s', async (command, message) => {
  await (await shell()).fails(command, 2, message, { input: 'x' })
})

it('leaves a path as it is, though it reads like a call', async () => {
  const { run } = await shell()
  expect((await run('stat --repo gc()')).stderr).toMatch(/no repo at \S*gc\(\): .* run stowage init/)
})

it('names the command that finishes a move', async () => {
  const { path, fails } = await shell()
  writeFileSync(join(path, 'datastore_spec'), JSON.stringify({ unfinished: 'copyTo', plan: {} }))
  await fails('stat', 1, /middle of a copy\. Nothing is lost: run stowage convert --copy-to again/)
})

it("offers no option for blocks that are in an application's store", async () => {
  const { path, fails } = await shell()
  await new Repo(path).convert({ blocks: new MemoryDatastore() })
  await fails('stat', 1, /store of the application's\. Only that application can open it\.\n/)
})

it('offers no option for an empty folder of blocks', async () => {
  const { path, fails } = await shell()
  rmSync(join(path, 'blocks'), { recursive: true })
  mkdirSync(join(path, 'blocks'))
  await fails(`cat ${HELLO}`, 1, /no flatfs store .* Check the path\.\n/)
})

it('offers no option for an unknown hash function, or for an unknown codec within another error', async () => {
  const { fails } = await shell()
  const bytes = Uint8Array.of(1)
  const importing = async (cid) => ({ input: await carOf([{ cid }], [{ cid, bytes }]) })
  const unknownHash = CID.createV1(0x55, create(0x20, new Uint8Array(32)))
  await fails('dag import', 1, /0x20 is unknown\.\n/, await importing(unknownHash))
  const unknownCodec = CID.createV1(0x300001, await sha256.digest(bytes))
  await fails(
    'dag import',
    5,
    /is unknown\)\. It was not pinned\. To import a part/,
    await importing(unknownCodec),
  )
})
