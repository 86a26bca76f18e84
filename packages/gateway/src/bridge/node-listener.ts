import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Http2ServerRequest, Http2ServerResponse } from 'node:http2'
import { checkOptions, kindOf } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'
import { type Incoming, requestOf } from './incoming.js'
import { type Outgoing, Reply } from './reply.js'

/** Of the HTTP/1.1 requests that wait behind another on one connection. */
const MAX_PIPELINED = 128
/** The longest that Node's timers take. */
const MAX_TIMEOUT = 2 ** 31 - 1

export interface NodeListenerOptions {
  /** Cuts off a client that takes less than 256 KiB of a response in this many milliseconds. The default is a minute. */
  stallTimeout?: number | undefined
  /** Is told when the handler rejects, which gives 500. The default is `console.error`. */
  onError?: ((error: unknown) => void) | undefined
}

/**
 * From `@stowage/gateway/node`. Makes a handler of standard requests into a listener for a server of `node:http`,
 * `node:https` or `node:http2`.
 */
export function nodeListener(
  handle: (request: Request) => Response | Promise<Response>,
  options: NodeListenerOptions = {},
): (request: IncomingMessage | Http2ServerRequest, response: ServerResponse | Http2ServerResponse) => void {
  if (typeof handle !== 'function')
    throw new InvalidParametersError(
      `nodeListener takes a handler, such as gateway(repo), not ${kindOf(handle)}.`,
    )
  checkOptions('the options of nodeListener', options, { stallTimeout: 'number', onError: 'function' })
  const { stallTimeout = 60_000, onError = console.error } = options
  if (!(stallTimeout > 0))
    throw new InvalidParametersError(`stallTimeout is a number of milliseconds above 0, not ${stallTimeout}.`)

  async function answer(incoming: Incoming, outgoing: Outgoing): Promise<void> {
    const reply = new Reply(outgoing, Math.min(stallTimeout, MAX_TIMEOUT))
    let request: Request
    try {
      request = requestOf(incoming, reply.signal)
    } catch {
      return await reply.send(plain(400, 'The method, the host or the path of this request is not valid.'))
    }
    try {
      await reply.send(await handle(request))
    } catch (error) {
      if (reply.signal.aborted) return
      await reply.send(plain(500, 'The server has failed to answer.'))
      onError(error)
    }
  }

  const waiting = new WeakMap<object, number>()
  return (incoming, outgoing) => {
    const { socket } = incoming
    const start = (): void => void answer(incoming, outgoing).catch(() => outgoing.destroy())
    // An app may have waited for something else first, and so missed the event of the client's leaving.
    if (socket.destroyed) return
    if (outgoing.socket !== null) return start()
    // A pipelined request starts when it has the connection. Until then it could not learn that the client has left.
    const count = (waiting.get(socket) ?? 0) + 1
    if (count > MAX_PIPELINED) return void socket.destroy()
    waiting.set(socket, count)
    outgoing.once('socket', () => {
      waiting.set(socket, (waiting.get(socket) as number) - 1)
      start()
    })
  }
}

const plain = (status: number, text: string): Response => new Response(`${text}\n`, { status })
