// The checks of a cluster's disks, gateways and accounts. ledger.js checks what the customers are told.
import assert from 'node:assert/strict'
import { eventually } from '../../testing/cluster-peer.js'

/** Every request gets pinned or refused, each customer is charged for just its pins, and no other file stays pinned. */
async function checkAccounts({ customers, admin, catalogue }) {
  for (const customer of customers) {
    const results = await customer.list()
    const waiting = results?.filter(
      ({ status, pin }) => status !== 'pinned' && !customer.ledger.requests.get(pin.name).isRefused,
    )
    if (waiting?.length !== 0) return `Not every request is pinned: ${JSON.stringify(waiting)}`
  }
  await admin.readStatus()
  const uncopied = [...admin.pins.values()].find(({ isCopied }) => !isCopied)
  if (uncopied) return `The admin's pin ${uncopied.file.cid} has not got its copies`

  const charged = (await admin.usage()).map(({ customer, used }) => `${customer} ${used}`)
  const owed = customers.map(({ ledger }) => `${ledger.name} ${ledger.used}`)
  if (`${charged}` !== `${owed}`) return `The bytes used are ${charged}, not ${owed}`

  const wanted = new Set(customers.flatMap(({ ledger }) => ledger.listed.map(({ file }) => file)))
  const { lines = [] } = await admin.call('statuses', 'GET /allocations')
  const left = catalogue.ofCustomers.find(
    (file) => !wanted.has(file) && lines.some(({ cid }) => cid === file.cid),
  )
  if (left) return `${left.cid} is pinned, though no customer has a request for it`
}

/** Holds at any moment. It looks twice, since a block can move from a disk not yet read to one that has been. */
export function checkNothingLost(pins, peers) {
  for (const { file } of pins)
    for (const block of file.blocks)
      assert.ok(
        [...peers, ...peers].some((peer) => peer.hasWhole({ blocks: [block] })),
        `No peer has a sound copy of block ${block.cid} of ${file.cid}`,
      )
}

export function checkCopies({ file, min }, peers) {
  const holders = peers.filter((peer) => peer.hasWhole(file)).map(({ name }) => name)
  assert.ok(holders.length >= min, `${file.cid} needs ${min} sound copies, and has them on [${holders}]`)
}

export async function checkReads(pins, peers) {
  for (const { file } of pins)
    for (const peer of peers) {
      const { status, bytes, text } = await peer.call('gateway', `GET /ipfs/${file.cid}`)
      assert.equal(status, 200, `${peer.name} cannot give ${file.cid}: ${status} ${text.slice(0, 500)}`)
      assert.ok(bytes.equals(file.content), `${peer.name} gives wrong bytes for ${file.cid}`)
    }
}

/**
 * For the end, when every process runs and the users have stopped. Nobody asks for a repair. Resolves to the number of
 * pins that it has checked.
 */
export async function check(world) {
  const { peers, admin, catalogue, customers } = world
  // A wrong answer ends the check at once. What has only not happened yet is waited for.
  for (const end = Date.now() + 180_000; ; await world.rest()) {
    const awaited = await checkAccounts(world)
    if (awaited === undefined) break
    assert.ok(Date.now() < end, awaited)
  }
  catalogue.stop()

  const listed = customers.flatMap(({ ledger }) => ledger.listed.map(({ file }) => file))
  const pins = [...[...new Set(listed)].map((file) => ({ file, min: 2 })), ...admin.pins.values()]
  await eventually(async () => {
    const [{ peer_map }] = await peers[0].ask('api', 'POST /ipfs/gc')
    const listing = await peers[0].ask('api', 'GET /allocations')
    const allocated = new Map(listing.map(({ cid, allocations }) => [cid, allocations]))
    // A copy on any other peer is about to be dropped.
    for (const pin of pins)
      checkCopies(
        pin,
        peers.filter(({ id }) => allocated.get(pin.file.cid)?.includes(id)),
      )
    for (const { peername, error } of Object.values(peer_map))
      assert.equal(error, undefined, `GC on ${peername}: ${error}`)
  }, 180_000)
  // A read repairs what it finds damaged, so the disks come first.
  await eventually(() => checkReads(pins, peers), 30_000)
  return pins.length
}
