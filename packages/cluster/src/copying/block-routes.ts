import type { BlockFormats } from '@stowage/dag'
import { carHeader, carSectionStart, parseCid } from '@stowage/dag/internal'
import { onEach, parseJson, slices } from '@stowage/datastore-core/internal'
import { gateway } from '@stowage/gateway'
import { MissingBlock } from '@stowage/gateway/internal'
import { nodeListener } from '@stowage/gateway/node'
import { type Listener, pathText } from '@stowage/http/internal'
import type { CID } from 'multiformats/cid'
import type { Settings } from '../peer/options.js'
import { checkTexts, cidOf } from '../state/pin.js'
import type { Storage } from '../storage/storage.js'

export const MAX_LISTED_BLOCKS = 4096
const READS_AT_ONCE = 32
/** A peer judges by all of its connections whether a link has stalled, so one of them may get little for a long time. */
const STALLS_TO_WAIT = 20

/** Gives the other peers the blocks of this one's storage, pinned or not. */
export function blockRoutes(
  listener: Listener,
  storage: Storage,
  formats: BlockFormats,
  settings: Settings,
): void {
  const { app } = listener
  const drainTimeout = STALLS_TO_WAIT * settings.stallTimeout
  // A CAR also breaks off where a peer has only a part of a DAG, which is no fault.
  const onError = (error: unknown): void => {
    if (!(error instanceof MissingBlock)) settings.onError(error as Error)
  }
  const serve = nodeListener(gateway(storage.blocks(formats), { prefix: '/peer', onError }), {
    stallTimeout: drainTimeout,
    onError,
  })
  app.get('/peer/ipfs/:cid', ({ raw }, reply) => serve(raw, reply.hijack().raw))

  // Peers of every version have this route.
  app.get('/peer/blocks/:cid', async (request, reply) => {
    const bytes = await storage.get(parseCid(cidOf(pathText(request, 'cid'))), {
      signal: listener.signalOf(reply),
    })
    if (bytes === undefined) return reply.code(204).send()
    return reply
      .type('application/octet-stream')
      .send(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length))
  })

  // A gateway's request names one root. This answers a list of blocks with a CAR of those that are here.
  app.post('/peer/blocks', (request, reply) => {
    const cids = checkTexts('The body', parseJson(String(request.body), 'The body'), MAX_LISTED_BLOCKS).map(
      parseCid,
    )
    const options = { signal: listener.signalOf(reply) }
    async function sectionOf(cid: CID): Promise<Uint8Array[]> {
      const bytes = await storage.get(cid, options)
      return bytes === undefined ? [] : [carSectionStart(cid, bytes.length), bytes]
    }
    async function* car(): AsyncGenerator<Uint8Array> {
      yield carHeader(cids.slice(0, 1))
      for (const some of slices(cids, READS_AT_ONCE))
        yield Buffer.concat((await onEach(some, sectionOf)).flat())
    }
    return listener.stream(reply, car(), { drainTimeout })
  })
}
