import { mkdirSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, it } from 'vitest'
import { all, errorOf } from '../../../testing/data.js'
import { snapshot, tempFolder } from '../../../testing/folders.js'
import { startScript } from '../../../testing/processes.js'
import { PackDatastore } from '../src/index.js'
import { asMap, blocks, contentsOf, opened, put } from './stores.js'

describe('a folder', () => {
  it('has one writer at a time', async () => {
    const first = await opened()
    const second = new PackDatastore(first.path)
    expect((await errorOf(second.open())).message).toMatch(/is open for writing elsewhere/)
    await first.close()
    await opened({}, first.path)
  })

  it('is refused, and left as it is, if it holds something else', async () => {
    const path = tempFolder()
    writeFileSync(join(path, 'SHARDING'), '')
    for (const readOnly of [false, true])
      await expect(new PackDatastore(path, { readOnly }).open()).rejects.toThrow(
        /no packed store: it has SHARDING/,
      )
    await expect(PackDatastore.salvage(path)).rejects.toThrow(/holds no packed store/)
    expect(readdirSync(path)).toEqual(['SHARDING'])
  })

  it('is not made by a reader, which does not take a missing store for an empty one', async () => {
    const path = join(tempFolder(), 'store')
    await expect(new PackDatastore(path, { readOnly: true }).open()).rejects.toThrow(/is gone/)
    mkdirSync(path)
    await expect(new PackDatastore(path, { readOnly: true }).open()).rejects.toThrow(/journal is gone/)
    expect(readdirSync(path)).toEqual([])
  })

  it('is not changed by a reader', async () => {
    const store = await opened({ segmentBytes: 1000 })
    await put(store, blocks(30))
    await store.close()
    const before = snapshot(store.path)
    const reader = await opened({ readOnly: true }, store.path)
    expect(await contentsOf(reader)).toEqual(asMap(blocks(30)))
    await reader.check()
    await expect(put(reader, blocks(1))).rejects.toMatchObject({ code: 'ERR_READ_ONLY' })
    await reader.close()
    expect(snapshot(store.path)).toEqual(before)
  })
})

it('is read with no lock while another process writes and compacts, and after that one is killed', async () => {
  const path = tempFolder()
  // Round n adds /kept/n and ten keys that it deletes again, and then says n.
  const writer = startScript(
    `import { PackDatastore } from '@stowage/datastore-pack'
    import { Key } from '@stowage/interface-datastore'
    const store = new PackDatastore(process.argv[1], { segmentBytes: 4000 })
    await store.open()
    for (let n = 0; ; n++) {
      const waste = Array.from({ length: 10 }, (_, at) => new Key('/waste/' + n + '/' + at))
      for await (const _ of store.putMany([new Key('/kept/' + n), ...waste].map((key) => ({ key, value: key.uint8Array() }))));
      for await (const _ of store.deleteMany(waste));
      if (n % 3 === 0) await store.collectGarbage()
      console.log(n)
    }`,
    path,
  )
  let round = -1
  writer.child.stdout.on('data', (lines) => {
    round = Number(String(lines).trim().split('\n').at(-1))
  })
  await expect.poll(() => round, { timeout: 20_000 }).toBeGreaterThan(0)
  const reader = await opened({ readOnly: true }, path)
  const check = async (store) => {
    const acknowledged = round
    const contents = asMap(await all(store.query({})))
    for (const [path, value] of contents) expect(value).toBe(path)
    for (let n = 0; n <= acknowledged; n++)
      expect([contents.has(`/kept/${n}`), contents.has(`/waste/${n}/9`)]).toEqual([true, false])
  }
  while (round < 100) await check(reader)
  await writer.kill()
  await check(reader)
  await check(await opened({}, path))
})
