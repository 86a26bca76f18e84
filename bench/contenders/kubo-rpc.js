// Kubo's own way to share a repo: a daemon, and its JavaScript client.
import { readFileSync } from 'node:fs'
import { Agent } from 'node:http'
import { join } from 'node:path'
import { create } from '../../interop/peers/kubo-rpc-client.js'
import { blocksOf } from '../blocks.js'
import { inFlight, timed } from '../clock.js'
import { withDaemon } from '../command.js'

/** As in ours, a small file is one raw block. The daemon announces nothing. */
const OPTIONS = { pin: true, cidVersion: 1, rawLeaves: true, 'fast-provide-root': false }

export function add(work) {
  const files = [...blocksOf(work)]
  return withDaemon(work.folder, () => {
    // The client's own agent has only six connections.
    const agent = new Agent({ keepAlive: true })
    const kubo = create({ url: readFileSync(join(work.folder, 'api'), 'utf8').trim(), agent })
    return timed(work.count, () =>
      inFlight(work.width, files, async ({ cid, bytes }) => cid.equals((await kubo.add(bytes, OPTIONS)).cid)),
    )
  })
}
