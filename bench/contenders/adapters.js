// The same calls on a store, or with `adapted` on that store as Helia sees it.
import { LevelDatastore } from '@stowage/datastore-level'
import { toBlockstore, toDatastore } from '@stowage/helia'
import { Key } from '@stowage/interface-datastore'
import { Key as TheirKey } from 'interface-datastore'
import { blocksOf, cidsOf } from '../blocks.js'
import { tally, timed, timedWithClose } from '../clock.js'
import { opened } from './stowage.js'

async function onBlocks(work) {
  const repo = await opened(work)
  return [repo, work.adapted ? toBlockstore(repo.blocks) : repo.blocks]
}

export async function putBlocks(work) {
  const [blocks, [repo, store]] = [[...blocksOf(work)], await onBlocks(work)]
  return timedWithClose(repo, work.count, () => tally(store.putMany(blocks)))
}

export async function getBlocks(work) {
  const [cids, [repo, store]] = [[...cidsOf(work)], await onBlocks(work)]
  const isWhole = ({ bytes }) => (work.adapted ? bytes.next().value : bytes).length === work.size
  const result = await timed(work.count, () => tally(store.getMany(cids), isWhole))
  await repo.close()
  return result
}

async function onLevel(work) {
  const level = new LevelDatastore(work.folder)
  await level.open()
  const pairs = [...blocksOf(work)].map(({ cid, bytes }) => {
    const key = Key.fromBinary(cid.multihash.bytes)
    return { key: work.adapted ? new TheirKey(String(key)) : key, value: bytes }
  })
  return [level, work.adapted ? toDatastore(level) : level, pairs]
}

export async function putPairs(work) {
  const [level, store, pairs] = await onLevel(work)
  return timedWithClose(level, work.count, () => tally(store.putMany(pairs)))
}

export async function getPairs(work) {
  const [level, store, pairs] = await onLevel(work)
  const keys = pairs.map(({ key }) => key)
  const result = await timed(work.count, () =>
    tally(store.getMany(keys), ({ value }) => value.length === work.size),
  )
  await level.close()
  return result
}
