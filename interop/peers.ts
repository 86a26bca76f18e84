import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { tempFolder } from '../testing/folders.js'
import { run } from '../testing/processes.js'
import { describeWithProgram } from '../testing/requirements.js'
import { NODE_24, PEERS } from './programs.js'

export function describeWithPeers(name, body) {
  describeWithProgram(name, { found: existsSync(NODE_24), install: 'npm run install-peers' }, body)
}

/** Has `'helia'` or `'js-ipfs'` store some blocks and whatever else its script takes. Resolves to the folder. */
export async function madeBy(peer, { blocks, ...rest }) {
  const path = join(tempFolder(), peer)
  const making = run(NODE_24, [join(PEERS, `make-${peer}.js`), path])
  const listed = blocks.map(({ cid, bytes }) => ({
    cid: String(cid),
    hex: Buffer.from(bytes).toString('hex'),
  }))
  making.child.stdin.end(JSON.stringify({ blocks: listed, ...rest }))
  await making
  return path
}
