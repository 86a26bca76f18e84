// OrbitDB on an older Helia on a Stowage repo, with no network. It takes the repo, Helia's major version, a module
// that exports the function which gives the stores, and that function's name. It appends its other arguments to a log, and
// prints what it finds. The node is the class that `createHelia` makes, since Helia 5's own entry needs a native build.
import { join } from 'node:path'
import { Repo } from '@stowage/repo'
import { createLibp2p } from 'libp2p'
import { CID } from 'multiformats/cid'
import { sha256 } from 'multiformats/hashes/sha2'

const [path, version, module, name, ...entries] = process.argv.slice(2)
const { Helia } = await import(`helia-${version}-core`)
const { createOrbitDB } = await import(`orbitdb-${{ 5: 3, 6: 4 }[version]}`)
const storesOf = (await import(module))[name]

const repo = new Repo(path)
await repo.open()
const libp2p = await createLibp2p({ start: false })
const ipfs = new Helia({ ...storesOf(repo), libp2p, blockBrokers: [], routers: [] })
await ipfs.start()

const orbit = await createOrbitDB({ ipfs, id: 'user', directory: join(path, '../orbitdb') })
const log = await orbit.open('log', { sync: false })
for (const entry of entries) await log.add(entry)
const values = (await log.all()).map(({ value }) => value)
await orbit.stop()

// The calls that OrbitDB does not make, on a block that nothing pins.
const field = version === '5' ? 'block' : 'bytes'
const textOf = async ({ [field]: content }) =>
  String(version === '5' ? Buffer.from(content) : Buffer.concat(await Array.fromAsync(content)))
const bytes = new TextEncoder().encode('loose')
const cid = CID.createV1(0x55, await sha256.digest(bytes))
await Array.fromAsync(ipfs.blockstore.putMany([{ cid, [field]: bytes }]))
const listed = (await Array.fromAsync(ipfs.blockstore.getAll())).filter((pair) => cid.equals(pair.cid))
const loose = await Promise.all(
  [...listed, ...(await Array.fromAsync(ipfs.blockstore.getMany([cid])))].map(textOf),
)
await ipfs.gc()

console.log(JSON.stringify({ values, loose, isCollected: !(await repo.blocks.has(cid)) }))
await ipfs.stop()
await repo.close()
// OrbitDB 3 leaves a timer of 30 seconds for each block.
process.exit()
