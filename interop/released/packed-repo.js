import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { PackDatastore } from '@stowage/datastore-pack'
import { Repo } from '@stowage/repo'
import { mfs, unixfs } from '@stowage/unixfs'
import { CONTENTS, ODD_KEYS, PIN, TAG } from './contents.js'

async function inRepo(path, work) {
  const repo = new Repo(path)
  await repo.open()
  await work(repo, async (text) => (await unixfs(repo).add(text, { cidVersion: 1, pin: false })).cid)
  await repo.close()
}

/** Makes a packed repo with three segments: a compacted one, a sealed one with a dead record, and an open one. */
export async function writePackedRepo(path) {
  await new Repo(path).init(CONTENTS.config, { blocks: 'pack' })
  await inRepo(path, async (repo, add) => {
    await add('collected')
    for await (const _ of unixfs(repo).addAll(CONTENTS.tree, { chunker: 'size-16', pin: PIN }));
    await repo.pins.add(await add('direct'), { recursive: false })
    for await (const _ of repo.gc());

    await repo.tags.set('whole/é', await add('tagged'), TAG)
    const entries = ['here', 'elsewhere'].map((name) => ({ path: `top/${name}`, content: name }))
    const added = {}
    for await (const { path, cid } of unixfs(repo).addAll(entries, { cidVersion: 1, pin: false }))
      added[path] = cid
    await repo.blocks.delete(added['top/elsewhere'])
    await repo.tags.set('partial', added.top, { partial: true, metadata: TAG.metadata })
  })

  // With this size, a put first seals the open segment.
  for (const [segmentBytes, keys] of [
    [1, ODD_KEYS.slice(0, 1)],
    [undefined, ODD_KEYS.slice(1)],
  ]) {
    const store = new PackDatastore(join(path, 'blocks'), { segmentBytes })
    await store.open()
    for (const key of keys) await store.put(key, key.uint8Array())
    await store.close()
  }

  await inRepo(path, async (repo, add) => {
    await mfs(repo, { tag: 'tree' }).write('/in/file', 'in a tagged tree', { parents: true })
    await mfs(repo).write('/file', 'in MFS')
    await add('loose')
    await repo.blocks.delete(await add('deleted'))
  })
  // It is large, and holds no data.
  rmSync(join(path, 'blocks/reserve'))
}
