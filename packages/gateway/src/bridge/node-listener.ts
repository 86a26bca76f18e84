import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Http2ServerRequest, Http2ServerResponse } from 'node:http2'
import { checkOptions, kindOf } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'
import { plainHandler } from '../plain.js'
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

  const handlePlain = plainHandler(handle)
  async function answer(incoming: Incoming, outgoing: Outgoing): Promise<void> {
    const reply = new Reply(outgoing, Math.min(stallTimeout, MAX_TIMEOUT))
    const request = requestOf(incoming, reply.signal)
    if (request === undefined)
      return await reply.send(
        textResponse(400, 'The method, the host or the path of this request is not valid.'),
      )
    try {
      await reply.send(await handlePlain(request))
    } catch (error) {
      if (reply.signal.aborted) return
      await reply.send(textResponse(500, 'The server has failed to answer.'))
      onError(error)
    }
  }

  // The requests of one turn of the event loop start together, so that their reads share a trip to the store.
  const arrived: Array<[Incoming, Outgoing]> = []
  function startAll(): void {
    for (const [incoming, outgoing] of arrived.splice(0))
      if (!hasLeft(incoming)) answer(incoming, outgoing).catch(() => outgoing.destroy())
  }

  const waiting = new WeakMap<object, number>()
  return (incoming, outgoing) => {
    const { socket } = incoming
    function start(): void {
      if (arrived.push([incoming, outgoing]) === 1) setImmediate(startAll)
    }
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

/** The event that tells so may have passed already. */
const hasLeft = (incoming: Incoming): boolean =>
  'stream' in incoming ? incoming.stream.closed || incoming.stream.destroyed : incoming.socket.destroyed

const textResponse = (status: number, text: string): Response => new Response(`${text}\n`, { status })
