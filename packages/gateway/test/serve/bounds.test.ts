import { setImmediate } from 'node:timers/promises'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import * as dagPb from '@ipld/dag-pb'
import { describe, expect, it } from 'vitest'
import { encoded, folder } from '../../../../testing/dags.js'
import { block } from '../../../../testing/data.js'
import { upTo } from '../../../../testing/sweeps.js'
import { noise } from '../../../../testing/trees.js'
import { gateway } from '../../src/index.js'
import { asking, blockMap, bodyOf, cidsIn, served } from './requests.js'

const MIB = 1024 * 1024
const PATHS = ['/file.bin', '?format=car', '?format=tar', '/file.bin?format=car&dag-scope=entity']

setFlagsFromString('--expose-gc')
const collectGarbage = runInNewContext('gc')

async function buffersInUse() {
  for (const _ of upTo(3)) {
    await setImmediate()
    collectGarbage()
  }
  return process.memoryUsage().arrayBuffers
}

describe.each(PATHS)('a client of %s', (path) => {
  it('causes no reads ahead while it is slow, and none after it has left', async () => {
    const entries = [{ path: 'top/file.bin', content: noise('slow', 4 * MIB) }]
    const { ask, root, blocks, errors } = await served(entries, { cidVersion: 1, chunker: 'size-65536' })
    for (const leaves of ['by cancelling', 'by aborting']) {
      blocks.reads.length = 0
      const abort = new AbortController()
      const reader = (await ask(`/ipfs/${root}${path}`, {}, { signal: abort.signal })).body.getReader()
      for (const _ of upTo(3)) await reader.read()
      await setImmediate()
      const count = blocks.reads.length
      expect(new Set(blocks.reads).size).toBeLessThanOrEqual(2 + 3)
      if (leaves === 'by cancelling') await reader.cancel()
      else {
        abort.abort()
        await expect(reader.read()).rejects.toThrow(/abort/i)
      }
      await setImmediate()
      expect([blocks.reads.length, errors]).toEqual([count, []])
    }
  })

  it.each([0, 1])(
    'among many that stall holds no whole block, and still gets every byte (CIDv%i)',
    async (cidVersion) => {
      const entries = [
        { path: 'top/file.bin', content: noise('many', 3 * MIB), mtime: { secs: 1, nsecs: 0 } },
      ]
      const { root, blocks } = await served(entries, { cidVersion, chunker: 'size-1048576' })
      // A copy for each read, as a disk gives.
      const ask = asking(gateway({ has: blocks.has, get: (cid) => blocks.get(cid).slice() }))
      const expected = await bodyOf(await ask(`/ipfs/${root}${path}`))
      const before = await buffersInUse()
      const clients = []
      for (const _ of upTo(150)) {
        const reader = (await ask(`/ipfs/${root}${path}`)).body.getReader()
        clients.push({ reader, chunks: [(await reader.read()).value, (await reader.read()).value] })
      }
      expect((await buffersInUse()) - before).toBeLessThan(100 * MIB)
      for (const { reader, chunks } of [clients[0], clients[70]]) {
        for (let next = await reader.read(); !next.done; next = await reader.read()) chunks.push(next.value)
        // A tar's first record has the time of its request.
        const skipped = path.endsWith('tar') ? 512 : 0
        expect(Buffer.concat(chunks).subarray(skipped).equals(expected.subarray(skipped))).toBe(true)
      }
    },
  )
})

it('reads ahead for a fast client, and reads no leaf twice', async () => {
  const content = noise('fast', 4 * MIB)
  const { root, blocks } = await served([{ content }], { cidVersion: 1, chunker: 'size-8192' })
  let [reading, most] = [0, 0]
  async function get(cid) {
    most = Math.max(most, ++reading)
    await setImmediate()
    reading--
    return blocks.get(cid)
  }
  const ask = asking(gateway({ has: blocks.has, get }))
  for (const query of ['', '?format=car']) {
    most = blocks.reads.length = 0
    const body = await bodyOf(await ask(`/ipfs/${root}${query}`))
    expect(query !== '' || body.equals(content)).toBe(true)
    expect(most).toBeGreaterThan(4)
    expect(most).toBeLessThanOrEqual(65)
    // The first is also read for the content's type.
    expect(blocks.reads.filter((cid) => cid.startsWith('bafk')).length).toBeLessThanOrEqual(513)
  }
})

it.each(['', '?filename=a.bin', '?format=tar'])(
  'holds few of the large blocks of a file that has one byte in each (%s)',
  async (query) => {
    const [FILE, DATA, SIZE] = [[8, 2], [18, 1, 0x61], 32]
    const Links = [{ Hash: block('').cid, Name: 'n'.repeat(MIB / 2) }]
    const leaf = encoded(dagPb, { Data: Uint8Array.of(...FILE, ...DATA, SIZE, 0), Links })
    const root = encoded(dagPb, {
      Data: Uint8Array.of(...FILE, ...upTo(100).flatMap(() => [SIZE, 1])),
      Links: upTo(100).map(() => ({ Hash: leaf.cid })),
    })
    const blocks = blockMap([root, leaf])
    const before = await buffersInUse()
    let most = 0
    async function get(cid) {
      if (blocks.reads.length % 45 === 0) most = Math.max(most, await buffersInUse())
      return Buffer.from(blocks.get(cid))
    }
    const body = await bodyOf(await asking(gateway({ has: blocks.has, get }))(`/ipfs/${root.cid}${query}`))
    expect(String(body)).toContain('a'.repeat(100))
    expect(most - before).toBeLessThan(20 * MIB)
  },
)

it('stops looking for the type of a deeply nested file when its client leaves', async () => {
  const parentOf = (children) =>
    encoded(dagPb, {
      Data: Uint8Array.of(8, 2, ...children.flatMap(() => [32, 1])),
      Links: children.map(({ cid }) => ({ Hash: cid })),
    })
  const chain = [block('a')]
  for (const _ of upTo(500)) chain.unshift(parentOf([chain[0]]))
  const root = parentOf(Array(200).fill(chain[0]))
  const [blocks, abort] = [blockMap([root, ...chain]), new AbortController()]
  setImmediate().then(() => abort.abort())
  await asking(gateway(blocks))(`/ipfs/${root.cid}`, {}, { method: 'HEAD', signal: abort.signal })
  expect(blocks.reads.length).toBeLessThan(50_000)
})

describe('a tar', () => {
  it('is broken off at a path that no system can hold', async () => {
    const levels = [block('leaf')]
    for (const _ of upTo(40))
      levels.unshift(
        encoded(dagPb, {
          Data: Uint8Array.of(8, 1),
          Links: [{ Hash: levels[0].cid, Name: 'n'.repeat(1000) }],
        }),
      )
    const response = await asking(gateway(blockMap(levels)))(`/ipfs/${levels[0].cid}?format=tar`)
    await expect(bodyOf(response).then(({ length }) => length)).rejects.toThrow('32768 characters')
  })

  it('does not read a directory more often for being larger', async () => {
    const file = block('a')
    const readsFor = async (count) => {
      const root = folder(...Array(count).fill(file))
      const blocks = blockMap([root, file])
      await bodyOf(await asking(gateway(blocks))(`/ipfs/${root.cid}?format=tar`))
      return blocks.reads.filter((cid) => cid === String(root.cid)).length
    }
    expect(await readsFor(9000)).toBeLessThanOrEqual((await readsFor(6000)) + 1)
  })
})

describe('a DAG that repeats itself', () => {
  const levels = [block('leaf')]
  for (const _ of upTo(40)) levels.unshift(folder(levels[0], levels[0]))
  const ask = asking(gateway(blockMap(levels), { maxExpansion: 1 }))

  it.each(['car&car-dups=y', 'tar'])('is broken off as %s', async (format) => {
    await expect(bodyOf(await ask(`/ipfs/${levels[0].cid}?format=${format}`))).rejects.toThrow(
      'raise maxExpansion',
    )
  })

  it('is short without duplicates', async () => {
    expect(await cidsIn(await ask(`/ipfs/${levels[0].cid}?format=car`))).toHaveLength(41)
  })

  it('is broken off as a file, and short as an entity', async () => {
    const { root, blocks } = await served([{ content: new Uint8Array(12_000) }], {
      chunker: 'size-1',
      maxLinks: 20,
    })
    const ask = asking(gateway(blocks, { maxExpansion: 1 }))
    await expect(bodyOf(await ask(`/ipfs/${root}`))).rejects.toThrow('raise maxExpansion')
    expect((await cidsIn(await ask(`/ipfs/${root}?format=car&dag-scope=entity`))).length).toBeLessThan(10)
  })
})
