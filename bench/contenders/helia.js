import { CID, openHelia } from '../../interop/peers/helia.js'
import { cidsOf } from '../blocks.js'
import { inFlight, tally, timed } from '../clock.js'
import { filesAndFolder, folderOf, garbageIn, halfInFolders } from '../dags.js'

async function withHelia({ folder }, use) {
  const node = await openHelia(folder)
  const result = await use(node)
  await node.close()
  return result
}

export function fill(work) {
  return withHelia(work, ({ blockstore }) => tally(blockstore.putMany(filesAndFolder(work))))
}

export function fillForGc(work) {
  return withHelia(work, async ({ helia, blockstore }) => {
    const folders = []
    await tally(blockstore.putMany(halfInFolders(work, folders)))
    return inFlight(8, folders, (cid) => tally(helia.pins.add(CID.asCID(cid))))
  })
}

export function pinFolder(work) {
  const cid = CID.asCID(folderOf([...cidsOf(work)]).cid)
  return withHelia(work, ({ helia }) => timed(work.count, async () => (await tally(helia.pins.add(cid))) - 1))
}

export function pinEach(work) {
  const cids = [...cidsOf(work)].map(CID.asCID)
  return withHelia(work, ({ helia }) =>
    timed(work.count, () => inFlight(work.width, cids, (cid) => tally(helia.pins.add(cid)))),
  )
}

export function gc(work) {
  return withHelia(work, ({ helia }) =>
    timed(garbageIn(work), async () => {
      let removed = 0
      await helia.gc({ onProgress: ({ type }) => type === 'helia:gc:deleted' && removed++ })
      return removed
    }),
  )
}
