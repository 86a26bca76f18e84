import { hostname } from 'node:os'
import { resolve } from 'node:path'
import { checkOptions, kindOf, quote, withAdvice } from '@stowage/datastore-core/internal'
import { EtcdDatastore } from '@stowage/datastore-etcd'
import { readingLocally } from '@stowage/datastore-etcd/internal'
import { type GatewayAddress, gatewayAt } from '@stowage/gateway/internal'
import {
  type Access,
  type Address,
  accessBy,
  addressOf,
  checkAuthority,
  checkSecret,
  checkTls,
  serverUrl,
  type Tls,
} from '@stowage/http/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'
import type { Repo } from '@stowage/repo'
import { type OriginFilter, originFilter } from '../copying/origins.js'
import type { AllocateBy } from '../state/allocation.js'
import { checkTexts, EVERYWHERE, type Replication, replicationOf } from '../state/pin.js'
import type { PeerEvent } from '../upkeep/events.js'

const MAX_ADDRESSES = 1000
const DAY = 24 * 3_600_000

export interface PeerOptions {
  /** The peer's folder. The default is `stowage-cluster`. */
  data?: string | undefined
  /** The repo for its blocks, which it opens and closes, and makes if need be. The default is `repo` in `data`. */
  repo?: Repo | undefined
  /** The URL of a Kubo daemon's RPC API, to keep the blocks there. The repo then only holds uploads on their way. */
  kubo?: string | undefined
  /** Where the peers share their state. Without it, this is a cluster of one. */
  etcd?: EtcdDatastore | undefined
  /** The same on all peers. It is needed with `etcd`. */
  secret?: string | undefined
  /** The default is the host's name. */
  name?: string | undefined
  /** Each a port or `HOST:PORT`. The defaults are 9094, 9097, 9095 and 9096, on loopback. */
  listen?:
    | {
        api?: string | undefined
        pinning?: string | undefined
        proxy?: string | undefined
        peers?: string | undefined
        /** The HTTP gateway, which is opened only if this is given. */
        gateway?: string | undefined
      }
    | undefined
  /** The URL by which the others reach `listen.peers`, if that is not the address itself. */
  advertise?: string | undefined
  /**
   * PEM text. With `cert` and `key`, every listener speaks TLS. `ca` is an authority to trust, beside the usual ones,
   * when this peer calls the others.
   */
  tls?: { cert?: string | undefined; key?: string | undefined; ca?: string | undefined } | undefined
  /** Whether anyone may read pinned content through the gateway, without a token. */
  publicGateway?: boolean | undefined
  /** The URLs of the gateways from which to fetch what no peer has. There is no default. */
  fetchFrom?: readonly string[] | undefined
  /**
   * The addresses at which a client's `origins` may be asked for blocks: each a host name, an IP address or a range such
   * as `10.1.0.0/16`, with an optional `:PORT`. The default is none.
   */
  allowedOrigins?: readonly string[] | undefined
  /** The admin's token. Clients have to bring it, or a customer's. An address other than loopback needs one. */
  token?: string | undefined
  /** For pins that do not say. The default for both is -1, which is every peer. */
  replicationMin?: number | undefined
  replicationMax?: number | undefined
  /** New pins go to the peers with the most free space, which is the default, or with the fewest pins. */
  allocateBy?: 'freespace' | 'pincount' | undefined
  /** Milliseconds of silence after which this peer counts as lost. The default is 30,000. */
  peerTimeout?: number | undefined
  /** Milliseconds without progress after which a transfer fails. The default is 120,000. */
  stallTimeout?: number | undefined
  /** Milliseconds between checks that the storage still has its pins. The default is 10 minutes. */
  resyncInterval?: number | undefined
  /** Milliseconds from the start of one background check of all blocks to the next. The default is 7 days. */
  scrubInterval?: number | undefined
  /** The most bytes a second that this check reads. The default is 8 MiB. */
  scrubRate?: number | undefined
  /** For one upload. The default is 10 GiB. */
  maxUploadBytes?: number | undefined
  /** Hears of failures in the background, and of those that are not a client's fault. */
  onError?: { method(error: Error): void }['method'] | undefined
  /** Hears of lost peers, repairs and shortfalls. */
  onEvent?: { method(event: PeerEvent): void }['method'] | undefined
}

export interface Settings extends Pick<PeerOptions, 'repo' | 'etcd' | 'token'> {
  data: string
  kubo: URL | undefined
  secret: string
  name: string
  listeners: Record<'api' | 'pinning' | 'proxy', { address: Address; access: Access; tls: Tls | undefined }>
  peers: Address
  gateway: { address: Address; isPublic: boolean } | undefined
  tls: Tls | undefined
  ca: string | undefined
  fetchFrom: GatewayAddress[]
  allowedOf: OriginFilter
  advertise: string | undefined
  replication: Replication
  allocateBy: AllocateBy
  peerTimeout: number
  stallTimeout: number
  resyncInterval: number
  scrubInterval: number
  scrubRate: number
  maxUploadBytes: number
  onError(error: Error): void
  onEvent(event: PeerEvent): void
}

export function settingsOf(options: PeerOptions): Settings {
  checkOptions('the options of startPeer', options, {
    ...{ data: 'string', repo: 'any', kubo: 'string', etcd: 'any', secret: 'string', name: 'string' },
    ...{ listen: 'any', advertise: 'string', token: 'string', onError: 'function' },
    ...{ replicationMin: 'number', replicationMax: 'number', allocateBy: 'string', maxUploadBytes: 'number' },
    ...{ peerTimeout: 'number', stallTimeout: 'number', resyncInterval: 'number' },
    ...{ tls: 'any', publicGateway: 'boolean', fetchFrom: 'any', allowedOrigins: 'any' },
    ...{ scrubInterval: 'number', scrubRate: 'number', onEvent: 'function' },
  })
  const {
    repo,
    etcd,
    kubo,
    secret,
    listen = {},
    advertise,
    token,
    allocateBy = 'freespace',
    name = hostname(),
  } = options
  checkOptions('listen', listen, {
    api: 'string',
    pinning: 'string',
    proxy: 'string',
    peers: 'string',
    gateway: 'string',
  })
  const { tls, ca } = tlsOf(options.tls)
  const addressAt = (key: keyof typeof listen, usual = ''): Address =>
    naming(`listen.${key}`, () => addressOf(listen[key] ?? usual))
  const peers = addressAt('peers', '9096')
  const refusals: Array<[boolean, string]> = [
    [repo !== undefined && typeof repo?.hold !== 'function', `repo is a Repo, not ${kindOf(repo)}.`],
    [
      etcd !== undefined && !(etcd instanceof EtcdDatastore),
      `etcd is an EtcdDatastore, not ${kindOf(etcd)}.`,
    ],
    [
      etcd !== undefined && secret === undefined,
      'Peers on etcd need a secret that they share. Make one with: openssl rand -hex 32',
    ],
    [
      etcd !== undefined && readingLocally.has(etcd),
      'A peer cannot use localReads: an old answer could unpin.',
    ],
    [
      repo !== undefined && kubo !== undefined,
      'A peer keeps its blocks in a repo or in Kubo. Give only one of them.',
    ],
    [
      kubo === undefined && listen.proxy !== undefined,
      'Only a peer with Kubo has a proxy. Remove listen.proxy, or set kubo.',
    ],
    [
      options.publicGateway === true && listen.gateway === undefined,
      'A public gateway needs an address. Set listen.gateway.',
    ],
    [
      !['freespace', 'pincount'].includes(allocateBy),
      `The setting allocate_by is "freespace" or "pincount", not ${quote(allocateBy)}.`,
    ],
    [!/^\P{C}{1,100}$/u.test(name), `A peer's name is 1 to 100 printable characters, not ${quote(name)}.`],
    [
      /^(0\.0\.0\.0|::)$/.test(peers.host) && advertise === undefined,
      `Peers cannot call ${peers.host}. Set advertise to this peer's URL.`,
    ],
    [
      tls !== undefined && /^http:/i.test(advertise ?? ''),
      'This peer speaks only TLS, so advertise has to begin with https://.',
    ],
  ]
  for (const [isWrong, message] of refusals) if (isWrong) throw new InvalidParametersError(message)

  const listenerAt = (address: Address): Settings['listeners']['api'] => ({
    address,
    access: accessBy(token, address),
    tls,
  })
  const within = (key: string, value: number, min: number, max: number, unit = 'milliseconds'): number => {
    if (value >= min && value <= max) return value
    throw new InvalidParametersError(`The setting ${key} is from ${min} to ${max} ${unit}, not ${value}.`)
  }
  return {
    ...{ repo, etcd, token, name, peers, allocateBy, tls, ca },
    ...{ onError: options.onError ?? (() => {}), onEvent: options.onEvent ?? (() => {}) },
    gateway:
      listen.gateway === undefined
        ? undefined
        : { address: addressAt('gateway'), isPublic: options.publicGateway === true },
    fetchFrom: naming('fetch_from', () =>
      checkTexts('fetchFrom', options.fetchFrom ?? [], MAX_ADDRESSES).map((url, at) =>
        gatewayAt(url, `Number ${at + 1} of the gateways to fetch from`),
      ),
    ),
    allowedOf: naming('allowed_origins', () =>
      originFilter(checkTexts('allowedOrigins', options.allowedOrigins ?? [], MAX_ADDRESSES)),
    ),
    data: resolve(options.data ?? 'stowage-cluster'),
    kubo: kubo === undefined ? undefined : serverUrl('kubo', kubo, 5001),
    secret: etcd === undefined ? '' : checkSecret('secret', secret as string),
    listeners: {
      api: listenerAt(addressAt('api', '9094')),
      pinning: listenerAt(addressAt('pinning', '9097')),
      proxy: listenerAt(addressAt('proxy', '9095')),
    },
    advertise: advertise && serverUrl('advertise', advertise, 9096).origin,
    replication: naming('replication_min and replication_max', () =>
      replicationOf(
        { min: options.replicationMin, max: options.replicationMax },
        { min: EVERYWHERE, max: EVERYWHERE },
      ),
    ),
    peerTimeout: within('peer_timeout', options.peerTimeout ?? 30_000, 2000, DAY),
    stallTimeout: within('stall_timeout', options.stallTimeout ?? 120_000, 100, DAY),
    resyncInterval: within('resync_interval', options.resyncInterval ?? 600_000, 100, 7 * DAY),
    scrubInterval: within('scrub_interval', options.scrubInterval ?? 7 * DAY, 100, 365 * DAY),
    scrubRate: within('scrub_rate', options.scrubRate ?? 8 * 2 ** 20, 1, Infinity, 'bytes a second'),
    maxUploadBytes: within('max_upload', options.maxUploadBytes ?? 10 * 2 ** 30, 1, Infinity, 'bytes'),
  }
}

/** Adds a config file's key to the refusal of a check that does not know where its value came from. */
export function naming<T>(key: string, check: () => T): T {
  try {
    return check()
  } catch (error) {
    throw error instanceof InvalidParametersError ? withAdvice(error, `In a config file, see ${key}.`) : error
  }
}

function tlsOf(given: PeerOptions['tls'] = {}): Pick<Settings, 'tls' | 'ca'> {
  checkOptions('tls', given, { cert: 'string', key: 'string', ca: 'string' })
  const { ca, ...pair } = given
  return {
    tls: pair.cert === undefined && pair.key === undefined ? undefined : checkTls(pair as Tls),
    ca: ca === undefined ? undefined : checkAuthority(ca),
  }
}
