import type { BlockSource, CidLike } from '@stowage/dag'
import { type BlockReader, parseCid, toCid } from '@stowage/dag/internal'
import { checkOptions, kindOf, quote, wrongOption } from '@stowage/datastore-core/internal'
import { type Datastore, InvalidParametersError } from '@stowage/interface-datastore'
import type { Repo } from '@stowage/repo'
import { DEFAULT_MAX_EXPANSION, isRepo, storageOf } from '@stowage/unixfs/internal'
import type { CID } from 'multiformats/cid'
import type { PlainRequest } from '../plain.js'

/** Beside another writer, the milliseconds for which a change of pins may go unseen. */
const PINS_MAX_AGE = 1000

export interface GatewayOptions {
  /**
   * Decides on each request, before any block is read. `cid` is the root in the URL, or the site's. `path` is the decoded
   * rest, as `/a/b`, or `/` for the root. `true` allows all beneath that path, and a `Response` is sent as it is.
   * Anything else gives 403.
   */
  authorize?:
    | ((
        request: Request,
        target: { cid: CID; path: string },
      ) => boolean | Response | Promise<boolean | Response>)
    | undefined
  /** Serves only the blocks that pins and tags keep. It needs a `Repo`. */
  onlyKept?: boolean | undefined
  /** Serves this tree at `/` as a website. A tag is looked up for each request, and needs a `Repo`. */
  site?: CidLike | string | { tag: string } | undefined
  /** Whether `/ipfs/CID` is served. The default is `true`, and `false` with a `site`. */
  ipfsPaths?: boolean | undefined
  /** Answers `/routing/v1/providers/CID` with this peer ID and these multiaddrs, for the blocks that it serves. */
  provider?: { id: string; addresses: readonly string[] } | undefined
  /** The path that every request's URL begins with, such as `/content`. */
  prefix?: string | undefined
  /** How many times what its blocks hold a response may stand for. The default is 100. */
  maxExpansion?: number | undefined
  /** Is told of each failure that gives 500 or breaks off a response. The default prints the error with `console.error`. */
  onError?: ((error: Error, request: Request) => void) | undefined
}

export type GatewaySource = Repo | BlockSource | Datastore

/** The options, checked and with their defaults. */
export interface Settings extends Pick<GatewayOptions, 'authorize' | 'provider'> {
  onError: NonNullable<GatewayOptions['onError']>
  blocks: BlockReader
  /** Gives the blocks for one request, in the place of `blocks`. It and they may reject with a `Refusal`. */
  blocksUnder?: (root: CID, request: PlainRequest) => Promise<BlockSource>
  /** Whether the answer depends on who asks. */
  isPrivate: boolean
  /** Absent if every stored block is served. */
  isKept: ((cid: CID, signal: AbortSignal) => Promise<boolean>) | undefined
  siteRoot: ((signal: AbortSignal) => Promise<CID>) | undefined
  ipfsPaths: boolean
  /** As in a URL, with no slash at its end. */
  prefix: string
  maxExpansion: number
  freesBlocks?: boolean
}

export function settingsOf(source: GatewaySource, options: GatewayOptions): Settings {
  checkOptions('the options of gateway', options, {
    authorize: 'function',
    onlyKept: 'boolean',
    site: 'any',
    ipfsPaths: 'boolean',
    provider: 'any',
    prefix: 'string',
    maxExpansion: 'number',
    onError: 'function',
  })
  const { authorize, site, provider, maxExpansion = DEFAULT_MAX_EXPANSION } = options
  if (!(maxExpansion >= 1)) throw wrongOption('maxExpansion', ` is at least 1, not ${maxExpansion}.`)
  if (provider !== undefined) checkProvider(provider)
  return {
    authorize,
    isPrivate: authorize !== undefined,
    onError: options.onError ?? ((error) => console.error(error)),
    provider,
    maxExpansion,
    blocks: storageOf(source, 'gateway').blocks,
    isKept: options.onlyKept ? keptIn(repoFor('onlyKept', source)) : undefined,
    siteRoot: site === undefined ? undefined : rootOf(site, source),
    ipfsPaths: options.ipfsPaths ?? site === undefined,
    prefix: checkedPrefix(options.prefix ?? '/'),
  }
}

function repoFor(option: string, source: GatewaySource): Repo {
  if (isRepo(source)) return source
  throw new InvalidParametersError(
    `The option ${option} needs a Repo, since other blocks have no pins or tags.`,
  )
}

function keptIn(repo: Repo): Settings['isKept'] {
  return (cid, signal) => {
    // The repo heeds `maxAge`, but leaves it out of its public types.
    const options = { signal, maxAge: PINS_MAX_AGE }
    return repo.pins.isPinned(cid, options)
  }
}

function rootOf(site: NonNullable<GatewayOptions['site']>, source: GatewaySource): Settings['siteRoot'] {
  if (typeof site === 'string' || !('tag' in Object(site))) {
    const cid = typeof site === 'string' ? parseCid(site) : toCid(site as CidLike)
    return async () => cid
  }
  checkOptions('site', site, { tag: 'string' })
  const [{ tags }, { tag }] = [repoFor('site: { tag }', source), site as { tag: string }]
  return async (signal) => (await tags.get(tag, { signal })).cid
}

function checkProvider(provider: NonNullable<GatewayOptions['provider']>): void {
  checkOptions('provider', provider, { id: 'string', addresses: 'any' })
  const { id, addresses } = provider
  if (!id) throw new InvalidParametersError('provider.id is a peer ID, such as 12D3KooW….')
  if (!Array.isArray(addresses) || !addresses.every((one) => typeof one === 'string' && one.startsWith('/')))
    throw new InvalidParametersError(
      `provider.addresses is a list of multiaddrs as text, such as /ip4/127.0.0.1/tcp/8080/http, unlike ${kindOf(addresses)} that was given.`,
    )
}

function checkedPrefix(prefix: string): string {
  if (!/^\/(?![/\\])[^?#]*$/.test(prefix))
    throw new InvalidParametersError(
      `prefix is a path that begins with one slash, such as /content, not ${quote(prefix)}.`,
    )
  return new URL(`http://localhost${prefix}`).pathname.replace(/\/+$/, '')
}
