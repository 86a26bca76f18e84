import { parseCid } from '@stowage/dag/internal'
import { unlessMissing } from '@stowage/datastore-core/internal'
import { bytesIn, type Listener, uploadIn } from '@stowage/http/internal'
import { callerOf } from '../api/guard.js'
import type { PinnedContent } from './pinned-content.js'

/** A file and the directories above it can each be 1,024 levels deep, and this holds 4,000 usual CIDs. */
const MAX_BODY_BYTES = 256 * 1024

/**
 * Gives one pinned block, for the commands that read. The body has the CIDs that lead to it from a root, which shows
 * that it is pinned. If it is not, the answer is 204, since 404 is that of a peer without this route. No browser shows
 * the answer as a page.
 */
export function blockRoute(listener: Listener, content: PinnedContent): void {
  listener.app.post('/block', async (request, reply) => {
    const signal = listener.signalOf(reply)
    const [root = '', ...rest] = String(await bytesIn(uploadIn(request, MAX_BODY_BYTES), MAX_BODY_BYTES))
      .trim()
      .split(/\s+/)
    const bytes = await unlessMissing(
      content.along(
        parseCid(root),
        rest.map((text) => parseCid(text)),
        { customer: callerOf(request).customer, signal },
      ),
    )
    if (bytes === undefined) return reply.code(204).send()
    return reply
      .headers({ 'content-disposition': 'attachment', 'cache-control': 'no-store' })
      .type('application/vnd.ipld.raw')
      .send(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length))
  })
}
