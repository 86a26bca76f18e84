import type { BlockFormats } from '@stowage/dag'
import { hasCode } from '@stowage/datastore-core/internal'
import { DAG_PB, RAW } from '@stowage/unixfs/internal'
import type { CID } from 'multiformats/cid'
import { isStandard, type PlainResponse, standardHandler } from '../plain.js'
import { DOCUMENT_FORMATS, serveDocument, serveRaw } from './blocks.js'
import { serveCar } from './car.js'
import { carRequestOf } from './car-request.js'
import { Exchange } from './exchange.js'
import { failureResponse } from './failures.js'
import { serveUnixFs } from './files.js'
import { Budget } from './held-blocks.js'
import { type Format, locationOf, wantedBy } from './negotiation.js'
import { type GatewayOptions, type GatewaySource, type Settings, settingsOf } from './options.js'
import { serveProviders } from './providers.js'
import { Refusal } from './refusal.js'
import { type Found, resolve } from './resolve.js'
import { MissingBlock } from './served-blocks.js'
import { serveTar } from './tar.js'
import { cidIn, namesOf, type Target } from './target.js'
import { encodedPath } from './url-text.js'

const METHODS = 'GET, HEAD, OPTIONS'
const PROVIDERS = '/routing/v1/providers/'
/** The empty block, which clients ask for to learn whether this is a gateway. */
const PROBE = 'bafkqaaa'
/** Proxies refuse longer headers, so an optional one is left out. */
const MAX_HEADER_LENGTH = 4096
const NO_IPNS = 'This gateway does not serve IPNS names or records. Ask for /ipfs/CID.'

/** A handler of HTTP requests for the blocks and files of a repo, or of any block source. It only reads, and never rejects. */
export function gateway(
  source: GatewaySource,
  options: GatewayOptions = {},
): (request: Request) => Promise<Response> {
  return handlerWith(settingsOf(source, options))
}

/** Frees each large block once it is sent. The source must keep none of the bytes that it gives, as our own stores do not. */
export const freeingGateway: typeof gateway = (source, options = {}) =>
  handlerWith({ ...settingsOf(source, options), freesBlocks: true })

/** A `freeingGateway` that has no blocks but those which `blocksUnder` gives for the root of each request. */
export function scopedGateway(
  formats: BlockFormats,
  {
    provider,
    onError,
    ...scope
  }: Pick<GatewayOptions, 'provider' | 'onError'> & Required<Pick<Settings, 'blocksUnder' | 'isPrivate'>>,
): (request: Request) => Promise<Response> {
  const nothing = { formats, get: () => undefined, has: () => false }
  return handlerWith({ ...settingsOf(nothing, { provider, onError }), ...scope, freesBlocks: true })
}

function handlerWith(settings: Settings): (request: Request) => Promise<Response> {
  const budget = new Budget()
  return standardHandler(async (request) => {
    const exchange = new Exchange(request, settings, budget)
    try {
      return await route(exchange)
    } catch (error) {
      return failureResponse(exchange, error)
    } finally {
      if (!exchange.isStreaming) exchange.held.close()
    }
  })
}

function route(exchange: Exchange): PlainResponse | Promise<PlainResponse | Response> {
  const { request, url, settings } = exchange
  const { prefix, ipfsPaths, siteRoot, provider } = settings
  if (request.method === 'OPTIONS')
    return exchange.respond(200, {
      allow: METHODS,
      'access-control-allow-methods': METHODS,
      'access-control-allow-headers': '*',
    })
  if (request.method !== 'GET' && !exchange.isHead)
    throw new Refusal(405, 'This gateway only reads.', { allow: METHODS })
  if (!`${url.pathname}/`.startsWith(`${prefix}/`))
    throw new Refusal(404, `This gateway serves only paths under ${prefix}/.`)

  const path = url.pathname.slice(prefix.length)
  if (provider !== undefined && path.startsWith(PROVIDERS))
    return routeProviders(exchange, path.slice(PROVIDERS.length))
  if (ipfsPaths && path.startsWith('/ipns/')) throw new Refusal(501, NO_IPNS)
  if (ipfsPaths && path.startsWith('/ipfs/')) return routeIpfs(exchange, path.slice('/ipfs/'.length))
  if (siteRoot !== undefined) return routeSite(exchange, path, siteRoot)
  if (/^[^.]+\.ip[fn]s\../.test(url.hostname))
    throw new Refusal(501, `This gateway does not serve subdomains. Ask its own host for ${prefix}/ipfs/CID.`)
  throw new Refusal(404, `There is nothing here. Ask for ${prefix}/ipfs/CID.`)
}

/** `true`, `false` or the app's own response. */
async function verdictOn(
  { request, settings, blocks }: Exchange,
  cid: CID,
  names: string[],
): Promise<boolean | Response> {
  if (settings.blocksUnder !== undefined) await blocks.enter(cid)
  if (settings.authorize === undefined) return true
  const verdict = await settings.authorize(request.standard(), { cid, path: `/${names.join('/')}` })
  return isStandard(verdict) ? verdict : verdict === true
}

function denial(verdict: false | Response): Response {
  if (verdict === false) throw new Refusal(403, 'You may not read this.')
  return verdict
}

async function routeProviders(exchange: Exchange, text: string): Promise<PlainResponse> {
  const { blocks, settings } = exchange
  const cid = cidIn(text, blocks.formats)
  const verdict = await verdictOn(exchange, cid, []).catch((error) =>
    error instanceof Refusal && [403, 404].includes(error.status) ? false : Promise.reject(error),
  )
  const isServed = settings.ipfsPaths && verdict === true && (await blocks.has(cid))
  return serveProviders(exchange, isServed ? settings.provider : undefined)
}

async function routeIpfs(exchange: Exchange, path: string): Promise<PlainResponse | Response> {
  const { url, headers, settings } = exchange
  const [first = '', ...names] = namesOf(path)
  const root = cidIn(first, exchange.blocks.formats)
  const target: Target = {
    root,
    names,
    base: `${settings.prefix}/ipfs${encodedPath([first])}`,
    isSite: false,
  }
  // The scope of such a worker would be all of /ipfs/.
  if (exchange.header('service-worker') === 'script' && !/^\/*[^/]+\//.test(path))
    throw new Refusal(400, 'A service worker has to lie within a directory.')
  const verdict = (first === PROBE && names.length === 0) || (await verdictOn(exchange, root, names))
  if (verdict !== true) return denial(verdict)

  const uri = `ipfs://${root.toV1()}${encodedPath(names)}${path.endsWith('/') ? '/' : ''}`
  if (uri.length <= MAX_HEADER_LENGTH) headers['ipfs-uri'] = uri
  headers.vary = 'Accept'
  const wanted = wantedBy(exchange.header('accept') ?? '', url.searchParams)
  const { format } = wanted
  if (format === 'ipns-record') throw new Refusal(400, NO_IPNS)
  if (format !== undefined && format !== url.searchParams.get('format'))
    headers['content-location'] = locationOf(target, url, format, wanted.parameters)
  const car = format === 'car' ? carRequestOf(url.searchParams, wanted.parameters) : undefined

  const found = await resolve(exchange, target)
  const roots = found.roots.join()
  const response = await (car === undefined
    ? serveAs(exchange, found, format)
    : serveCar(exchange, found, car))
  if (roots.length <= MAX_HEADER_LENGTH) response.headers['x-ipfs-roots'] = roots
  return response
}

/** A site's query and `Accept` are its own business, so they choose no format. */
async function routeSite(
  exchange: Exchange,
  path: string,
  siteRoot: NonNullable<Settings['siteRoot']>,
): Promise<PlainResponse | Response> {
  const names = namesOf(path)
  const root = await siteRoot(exchange.request.signal).catch((error) => {
    throw hasCode(error, 'ERR_NOT_FOUND') ? new Refusal(404, 'This site has no content yet.') : error
  })
  const verdict = await verdictOn(exchange, root, names)
  if (verdict !== true) return denial(verdict)
  const target: Target = { root, names, base: exchange.settings.prefix, isSite: true }
  const found = await resolve(exchange, target).catch(async (error) => {
    if (!isAbsentName(error) || !(await hasRedirects(exchange, target))) throw error
    throw new Refusal(404, `${error.message} This gateway does not follow the rules in _redirects.`)
  })
  return await serveAs(exchange, found, undefined)
}

const isAbsentName = (error: unknown): boolean => error instanceof Refusal && !(error instanceof MissingBlock)

function hasRedirects(exchange: Exchange, site: Target): Promise<boolean> {
  return resolve(exchange, { ...site, names: ['_redirects'] }).then(
    () => true,
    (error) => (error instanceof Refusal ? false : Promise.reject(error)),
  )
}

function serveAs(exchange: Exchange, found: Found, format: Format | undefined): Promise<PlainResponse> {
  if (format === 'raw') return serveRaw(exchange, found)
  if (format === 'tar') return serveTar(exchange, found)
  const { code } = found.cid
  // A file is served as it is to a client that accepts JSON or CBOR.
  if (DOCUMENT_FORMATS.has(code) || format?.startsWith('dag-')) return serveDocument(exchange, found, format)
  return code === RAW || code === DAG_PB ? serveUnixFs(exchange, found) : serveRaw(exchange, found)
}
