import { describe, expect, it } from 'vitest'
import { cbor, folder, inline, pinned, putAll, tree } from '../../../testing/dags.js'
import { all, block, key } from '../../../testing/data.js'
import { seededRandom } from '../../../testing/seeded-random.js'
import { thinned, upTo } from '../../../testing/sweeps.js'
import { watched } from './repos.js'

const bytesOf = (blocks) => blocks.reduce((sum, { bytes }) => sum + bytes.length, 0)

describe('pins.sizes', () => {
  it.each(thinned(upTo(40), 10))(
    'gives as unique just what removing the pin frees, with seed %i',
    async (seed) => {
      const { repo, store } = await watched()
      const random = seededRandom(seed)
      const some = (items, count) => upTo(count).map(() => items[Math.floor(random() * items.length)])
      const blocks = upTo(20).map((at) => block('x'.repeat(at + 1)))
      for (const at of upTo(25)) blocks.push((at % 2 ? folder : cbor)(...some(blocks, 3)))
      await putAll(repo, blocks)
      for (const [at, { cid }] of some(blocks, 6).entries()) await repo.pins.add(cid, { recursive: at > 0 })
      await repo.datastore.put(key('/local/filesroot'), some(blocks, 1)[0].cid.bytes)
      await all(repo.gc())
      const stored = () => [...store.values.values()].reduce((sum, { length }) => sum + length, 0)

      const { pins, others } = await repo.pins.sizes()
      for (const { cid, type, bytes, blocks: count, uniqueBytes } of pins) {
        // GC has removed what a direct pin links to.
        const whole = type === 'direct' ? undefined : await repo.dagStat([cid])
        expect({ bytes, count }).toEqual(
          type === 'direct'
            ? { bytes: await repo.blocks.getSize(cid), count: 1 }
            : { bytes: whole.bytes, count: whole.blocks },
        )
        const before = stored()
        await repo.pins.rm(cid, { free: true })
        expect(before - stored()).toBe(uniqueBytes)
        await putAll(repo, blocks)
        await repo.pins.add(cid, { recursive: type === 'recursive' })
        await all(repo.gc())
      }

      const before = { blocks: store.values.size, bytes: stored() }
      await repo.datastore.delete(key('/local/filesroot'))
      await all(repo.gc())
      expect(others).toEqual({ blocks: before.blocks - store.values.size, bytes: before.bytes - stored() })
    },
  )

  it('measures every pin, and marks each that needs a missing block', async () => {
    const { repo } = await watched()
    const [broken, sound] = [await pinned(repo, tree('broken')), await pinned(repo, tree('sound'))]
    const above = folder(broken)
    await pinned(repo, { cid: above.cid, blocks: [above] })
    const [lost] = broken.files
    await repo.blocks.delete(lost.cid, { force: true })
    const { pins } = await repo.pins.sizes()
    const left = bytesOf(broken.blocks) - lost.bytes.length
    expect(Object.fromEntries(pins.map(({ cid, bytes, incomplete }) => [cid, [bytes, incomplete]]))).toEqual({
      [broken.cid]: [left, true],
      [above.cid]: [left + above.bytes.length, true],
      [sound.cid]: [bytesOf(sound.blocks), undefined],
    })
  })

  it('reads a shared block once', async () => {
    const { repo, store } = await watched()
    const shared = await pinned(repo, tree('shared'))
    for (const at of upTo(10)) {
      const root = folder(shared, inline(block(String(at))))
      await pinned(repo, { cid: root.cid, blocks: [root] })
    }
    store.calls.get = 0
    expect((await repo.pins.sizes()).pins).toHaveLength(11)
    expect(store.calls.get).toBe(12)
  })
})

describe('dagStat', () => {
  it('counts each block once, and no block that lies in its CID', async () => {
    const { repo } = await watched()
    const shared = tree('shared')
    const [one, other] = [folder(shared, shared, inline(block('small'))), cbor(shared.inner)]
    await putAll(repo, [...shared.blocks, one, other])
    expect(await repo.dagStat([one.cid, other.cid])).toEqual({
      dags: [
        {
          cid: one.cid,
          blocks: 6,
          bytes: bytesOf([one, ...shared.blocks]),
          uniqueBytes: bytesOf([one, shared.root]),
        },
        {
          cid: other.cid,
          blocks: 5,
          bytes: bytesOf([other, shared.inner, ...shared.files]),
          uniqueBytes: bytesOf([other]),
        },
      ],
      blocks: 7,
      bytes: bytesOf([one, other, ...shared.blocks]),
    })
  })

  it('names a missing block', async () => {
    const { repo } = await watched()
    const dag = tree('broken')
    const { cid } = dag.blocks.pop()
    await putAll(repo, dag.blocks)
    await expect(repo.dagStat([dag.cid])).rejects.toMatchObject({ code: 'ERR_BROKEN_DAG', cid })
  })
})
