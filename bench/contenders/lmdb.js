import { open } from '../../interop/peers/lmdb.js'
import { blocksOf, cidsToRead, groupsOf } from '../blocks.js'
import { timed, timedWithClose } from '../clock.js'

const opened = ({ folder }) =>
  open({ path: folder, keyEncoding: 'binary', encoding: 'binary', mapSize: 2 ** 33 })

/** The next group is queued while one is being committed. A commit resolves before its flush, which is awaited too. */
export function putMany(work) {
  const [groups, db] = [groupsOf([...blocksOf(work)], work), opened(work)]
  return timedWithClose(db, work.count, async () => {
    let earlier
    for (const group of groups) {
      for (const { cid, bytes } of group) db.put(cid.multihash.bytes, bytes)
      const flushed = db.flushed.then(() => {})
      await earlier
      earlier = flushed
    }
    await earlier
    return db.getStats().entryCount
  })
}

/** Its reads block the event loop, and are quickest in a plain loop. */
function reading(work, test) {
  const [cids, db] = [cidsToRead(work), opened(work)]
  return timed(work.count, () => cids.filter((cid) => test(db, cid.multihash.bytes)).length)
}

export const getMany = (work) => reading(work, (db, key) => db.getBinary(key).length === work.size)
export const has = (work) => reading(work, (db, key) => db.doesExist(key))
