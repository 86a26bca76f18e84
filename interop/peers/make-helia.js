// Has Helia store the blocks and pins that are given as JSON on standard input, in the folder that is named.
import { json } from 'node:stream/consumers'
import { CID, openHelia } from './helia.js'

const { blocks, pins } = await json(process.stdin)
const { helia, close } = await openHelia(process.argv[2])
for (const { cid, hex } of blocks) await helia.blockstore.put(CID.parse(cid), Buffer.from(hex, 'hex'))
for (const { cid, ...options } of pins) for await (const _ of helia.pins.add(CID.parse(cid), options));
await close()
