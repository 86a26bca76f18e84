// A Helia node on a Stowage repo, reachable on loopback alone. It takes a JSON list of a command and its arguments
// on each line, and answers each with a line.
import { createInterface } from 'node:readline'
import { unixfs } from '@helia/unixfs'
import { identify } from '@libp2p/identify'
import { noise } from '@libp2p/noise'
import { tcp } from '@libp2p/tcp'
import { yamux } from '@libp2p/yamux'
import { multiaddr } from '@multiformats/multiaddr'
import { heliaStores } from '@stowage/helia'
import { Repo } from '@stowage/repo'
import { createHelia } from 'helia'
import { Key } from 'interface-datastore'
import { CID } from 'multiformats/cid'
import { sha256 } from 'multiformats/hashes/sha2'

const repo = new Repo(process.argv[2], { shared: process.argv[3] === 'shared' })
await repo.open()
const helia = await createHelia({
  ...heliaStores(repo),
  http: { delegatedRouters: [], recursiveGateways: [] },
  libp2p: {
    addresses: { listen: ['/ip4/127.0.0.1/tcp/0'] },
    transports: [tcp()],
    connectionEncrypters: [noise()],
    streamMuxers: [yamux()],
    peerDiscovery: [],
    services: { identify: identify() },
  },
}).start()
const fs = unixfs(helia)

const COMMANDS = {
  address: () => String(helia.libp2p.getMultiaddrs()[0]),
  id: () => String(helia.libp2p.peerId),
  dial: async (address) => (await helia.libp2p.dial(multiaddr(address))).status,
  add: async (hex) => String(await fs.addBytes(Buffer.from(hex, 'hex'))),
  cat: async (cid) => Buffer.concat(await Array.fromAsync(fs.cat(CID.parse(cid)))).toString('hex'),
  async addJson(text) {
    const bytes = Buffer.from(text)
    return String(await helia.blockstore.put(CID.createV1(0x0200, await sha256.digest(bytes)), bytes))
  },
  async folderOf(...cids) {
    let folder = await fs.addDirectory()
    for (const cid of cids) folder = await fs.cp(CID.parse(cid), folder, cid)
    return String(folder)
  },
  // The last step of each change in @helia/mfs.
  setMfsRoot: async (cid) =>
    void (await helia.datastore.put(new Key('/locals/filesroot'), CID.parse(cid).bytes)),
  pin: async (cid, depth) => (await Array.fromAsync(helia.pins.add(CID.parse(cid), { depth }))).length,
  pins: async () => (await Array.fromAsync(helia.pins.ls())).map(({ cid }) => String(cid)),
  unpin: async (cid) => (await Array.fromAsync(helia.pins.rm(CID.parse(cid)))).length,
  gc: () => helia.gc(),
  repoGc: async () => (await Array.fromAsync(repo.gc())).length,
}

for await (const line of createInterface({ input: process.stdin })) {
  const [command, ...args] = JSON.parse(line)
  console.log(JSON.stringify({ result: await COMMANDS[command](...args) }))
}
await helia.stop()
await repo.close()
