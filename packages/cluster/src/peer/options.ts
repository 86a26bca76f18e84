import { hostname } from 'node:os'
import { resolve } from 'node:path'
import { checkOptions, kindOf, quote } from '@stowage/datastore-core/internal'
import { EtcdDatastore } from '@stowage/datastore-etcd'
import { readingLocally } from '@stowage/datastore-etcd/internal'
import {
  type Access,
  type Address,
  accessBy,
  addressOf,
  checkSecret,
  serverUrl,
} from '@stowage/http/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'
import type { Repo } from '@stowage/repo'
import { EVERYWHERE, type Replication, replicationOf } from '../state/pin.js'
import type { AllocateBy } from '../state/roster.js'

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
      }
    | undefined
  /** The URL by which the others reach `listen.peers`, if that is not the address itself. */
  advertise?: string | undefined
  /** Clients have to bring it. An address other than loopback needs one. */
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
  /** For one upload. The default is 10 GiB. */
  maxUploadBytes?: number | undefined
  /** Hears of failures in the background, and of those that are not a client's fault. */
  onError?: { method(error: Error): void }['method'] | undefined
}

export interface Settings extends Pick<PeerOptions, 'repo' | 'etcd'> {
  data: string
  kubo: URL | undefined
  secret: string
  name: string
  listeners: Record<'api' | 'pinning' | 'proxy', { address: Address; access: Access }>
  peers: Address
  advertise: string | undefined
  replication: Replication
  allocateBy: AllocateBy
  peerTimeout: number
  stallTimeout: number
  resyncInterval: number
  maxUploadBytes: number
  onError(error: Error): void
}

export function settingsOf(options: PeerOptions): Settings {
  checkOptions('the options of startPeer', options, {
    ...{ data: 'string', repo: 'any', kubo: 'string', etcd: 'any', secret: 'string', name: 'string' },
    ...{ listen: 'any', advertise: 'string', token: 'string', onError: 'function' },
    ...{ replicationMin: 'number', replicationMax: 'number', allocateBy: 'string', maxUploadBytes: 'number' },
    ...{ peerTimeout: 'number', stallTimeout: 'number', resyncInterval: 'number' },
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
  checkOptions('listen', listen, { api: 'string', pinning: 'string', proxy: 'string', peers: 'string' })
  const peers = addressOf(listen.peers ?? '9096')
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
      !['freespace', 'pincount'].includes(allocateBy),
      `Pins are allocated by "freespace" or "pincount", not ${quote(allocateBy)}.`,
    ],
    [!/^\P{C}{1,100}$/u.test(name), `A peer's name is 1 to 100 printable characters, not ${quote(name)}.`],
    [
      /^(0\.0\.0\.0|::)$/.test(peers.host) && advertise === undefined,
      `Peers cannot call ${peers.host}. Set advertise to this peer's URL.`,
    ],
  ]
  for (const [isWrong, message] of refusals) if (isWrong) throw new InvalidParametersError(message)

  const listenerAt = (text: string): { address: Address; access: Access } => {
    const address = addressOf(text)
    return { address, access: accessBy(token, address) }
  }
  const within = (what: string, value: number, min: number, max: number): number => {
    if (value >= min && value <= max) return value
    throw new InvalidParametersError(`${what} is from ${min} to ${max}, not ${value}.`)
  }
  return {
    ...{ repo, etcd, name, peers, allocateBy, onError: options.onError ?? (() => {}) },
    data: resolve(options.data ?? 'stowage-cluster'),
    kubo: kubo === undefined ? undefined : serverUrl("Kubo's address", kubo, 5001),
    secret: etcd === undefined ? '' : checkSecret('secret', secret as string),
    listeners: {
      api: listenerAt(listen.api ?? '9094'),
      pinning: listenerAt(listen.pinning ?? '9097'),
      proxy: listenerAt(listen.proxy ?? '9095'),
    },
    advertise: advertise && serverUrl('advertise', advertise, 9096).origin,
    replication: replicationOf(
      { min: options.replicationMin, max: options.replicationMax },
      { min: EVERYWHERE, max: EVERYWHERE },
    ),
    peerTimeout: within('The peer timeout in milliseconds', options.peerTimeout ?? 30_000, 2000, DAY),
    stallTimeout: within('The stall timeout in milliseconds', options.stallTimeout ?? 120_000, 100, DAY),
    resyncInterval: within(
      'The resync interval in milliseconds',
      options.resyncInterval ?? 600_000,
      100,
      7 * DAY,
    ),
    maxUploadBytes: within(
      'The largest upload in bytes',
      options.maxUploadBytes ?? 10 * 2 ** 30,
      1,
      Infinity,
    ),
  }
}
