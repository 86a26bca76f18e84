import { pipeline } from 'node:stream/promises'
import { hasCode, quote } from '@stowage/datastore-core/internal'
import type { FastifyReply, FastifyRequest } from '@stowage/http/internal'
import {
  asLines,
  badRequest,
  clientMessage,
  type Listener,
  linesIn,
  Parameters,
  pathText,
  UPLOAD_IDLE_TIMEOUT,
  uploadIn,
  uploadsIn,
} from '@stowage/http/internal'
import { OperationFailedError } from '@stowage/interface-datastore'
import type { Operations } from '../operations/operations.js'
import type { Pin } from '../state/pin.js'
import { guardedListener } from './guard.js'
import { healthRoutes } from './monitor.js'
import { formatIn } from './options.js'

/** Headers that are not forwarded: those about one connection, and the proxy's own credentials. */
const OWN_HEADERS = /^(host|connection|keep-alive|expect|upgrade|te|authorization|proxy-.*)$/

/** The short names of Kubo's options, as far as the cluster reads them. */
const LONG_NAMES: Record<string, Record<string, string>> = {
  add: { n: 'only-hash', w: 'wrap-with-directory', s: 'chunker', t: 'trickle' },
  'pin/add': { r: 'recursive', n: 'name' },
  'pin/rm': { r: 'recursive' },
  'pin/ls': { t: 'type', n: 'name', s: 'stream' },
}

const passable = (headers: object): Record<string, string> =>
  Object.fromEntries(Object.entries(headers).filter(([name]) => !OWN_HEADERS.test(name)))

/** Kubo's RPC API, in which adding, pinning and listing pins are the cluster's. All else goes to the peer's daemon. */
export function serveProxy(operations: Operations, kubo: URL): Listener {
  const { parts, pinning, uploads } = operations
  const { maxUploadBytes } = parts.settings
  const listener = guardedListener(parts, 'proxy', {
    describe: ({ message }) => ({ Message: message, Code: 0, Type: 'error' }),
  })
  const { app } = listener

  async function cidsIn(request: FastifyRequest, reply: FastifyReply): Promise<string[]> {
    const paths = [pathText(request, '*'), ...new Parameters(request).all('arg')].filter(
      (path) => path !== '',
    )
    const [cids, signal] = [[] as string[], listener.signalOf(reply)]
    // Kubo's command line sends the arguments that it reads from standard input as a file.
    if (paths.length === 0 && request.headers['content-type']?.startsWith('multipart/')) {
      for await (const { content = [] } of uploadsIn(
        request.headers['content-type'],
        uploadIn(request, 2 ** 20),
      ))
        for await (const line of linesIn(content)) if (line.trim() !== '') paths.push(line.trim())
    }
    for (const path of paths) cids.push(await pinning.resolve(path, { signal }))
    return cids
  }

  async function change(
    request: FastifyRequest,
    reply: FastifyReply,
    act: (cid: string) => Promise<unknown>,
  ): Promise<object> {
    const cids = await cidsIn(request, reply)
    if (cids.length === 0) throw badRequest('argument "ipfs-path" is required')
    for (const cid of cids) await act(cid)
    return { Pins: cids }
  }

  async function pass(request: FastifyRequest, reply: FastifyReply): Promise<void> {
    const { method, headers, originalUrl } = request
    const call = {
      method,
      headers: passable(headers),
      body: uploadIn(request, maxUploadBytes),
      signal: listener.signalOf(reply),
    }
    const answer = await parts.httpClient.send(kubo, originalUrl, call).catch((cause) => {
      if (hasCode(cause, 'ERR_LIMIT_EXCEEDED', 'ERR_ABORTED')) throw cause
      throw new OperationFailedError(`Cannot reach Kubo at ${kubo.origin}: ${cause.message}.`, { cause })
    })
    reply.hijack()
    reply.raw.writeHead(answer.statusCode as number, passable(answer.headers))
    try {
      await pipeline(answer, reply.raw, { end: false })
      reply.raw.addTrailers(answer.trailers as Record<string, string>)
      reply.raw.end()
    } catch {
      // The client sees the answer break off, as it would from Kubo itself.
      reply.raw.destroy()
    }
  }

  const commands: Record<
    string,
    (request: FastifyRequest, reply: FastifyReply, given: Parameters) => Promise<unknown>
  > = {
    'pin/add'(request, reply, given) {
      const [direct, name] = [
        given.flag('recursive') === false || given.text('type') === 'direct',
        given.text('name'),
      ]
      return change(request, reply, (cid) => pinning.pinKeeping(cid, { direct, name }))
    },
    'pin/rm': (request, reply, given) =>
      change(request, reply, async (cid) => {
        if (given.flag('recursive') === false && !(await pinning.get(cid)).direct)
          throw badRequest(`${cid} is pinned recursively`)
        await pinning.unpin(cid)
      }),
    async 'pin/ls'(request, reply, given) {
      const [cids, type, name] = [
        await cidsIn(request, reply),
        given.text('type') ?? 'all',
        given.text('name'),
      ]
      if (!['all', 'recursive', 'direct'].includes(type))
        throw badRequest(`The cluster lists no pins of the type ${quote(type)}.`)
      const pins =
        cids.length > 0
          ? await Promise.all(cids.map((cid) => pinning.get(cid)))
          : parts.pinSet.list({ signal: listener.signalOf(reply) })
      const showsNames = given.flag('names') || name !== undefined
      async function* entries(): AsyncGenerator<{ Cid: string; Type: string; Name?: string }> {
        for await (const pin of pins as AsyncIterable<Pin>) {
          const Type = pin.direct ? 'direct' : 'recursive'
          if (type !== 'all' && type !== Type && cids.length > 0)
            throw badRequest(`path '${pin.cid}' is not pinned`)
          if ([Type, 'all'].includes(type) && pin.name.includes(name ?? ''))
            yield { Cid: pin.cid, Type, ...(showsNames && { Name: pin.name }) }
        }
      }
      await listener.stream(reply, given.flag('stream') ? asLines(entries()) : asKeys(entries()), {
        ifEmpty: 200,
      })
    },
    // Kubo would hand the cluster's own pin on to a CID that the cluster does not know.
    'pin/update': () =>
      Promise.reject(
        badRequest('The cluster has no pin update. Use pin add, and pin rm once it has its copies.'),
      ),
    async add(request, reply, given) {
      if (given.flag('only-hash') || given.flag('pin') === false) return await pass(request, reply)
      if (given.text('mode')) throw badRequest('The cluster does not add with mode.')
      const entries = uploadsIn(request.headers['content-type'], uploadIn(request, maxUploadBytes))
      const terms = { name: given.text('pin-name') }
      const added = uploads.add(entries, {
        format: formatIn(given),
        terms,
        signal: listener.signalOf(reply),
      })
      const nameOf = (name: string, cid: string): string =>
        name || (given.flag('wrap-with-directory') ? '' : cid)
      await listener.stream(
        reply,
        asLines(added, ({ name, cid, size }) => ({ Name: nameOf(name, cid), Hash: cid, Size: String(size) })),
        { drainTimeout: UPLOAD_IDLE_TIMEOUT },
      )
    },
  }
  // Kubo's client takes 404 for a command that does not exist.
  const not404 = (error: Error): Promise<never> =>
    Promise.reject(hasCode(error, 'ERR_NOT_FOUND') ? badRequest(clientMessage(error)) : error)
  for (const [command, handle] of Object.entries(commands))
    for (const end of ['', '/*'])
      app.post(`/api/v0/${command}${end}`, (request, reply) =>
        handle(request, reply, new Parameters(request).withLongNames(LONG_NAMES[command] ?? {})).catch(
          not404,
        ),
      )
  healthRoutes(listener, operations)
  app.all('/api/*', pass)
  return listener
}

async function* asKeys(entries: AsyncIterable<{ Cid: string }>): AsyncGenerator<string> {
  let before = '{"Keys":{'
  for await (const { Cid, ...rest } of entries) {
    yield `${before}"${Cid}":${JSON.stringify(rest)}`
    before = ','
  }
  yield before === ',' ? '}}\n' : `${before}}}\n`
}
