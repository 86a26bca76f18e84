// The JSON of IPFS Cluster's REST API. Its client parses ids, CIDs, addresses and times strictly, so none may be empty.
import { InvalidParametersError } from '@stowage/interface-datastore'
import type { ExportedRequest } from '../customers/exported.js'
import { checkCustomer } from '../customers/records.js'
import type { Status } from '../operations/statuses.js'
import {
  checkMetadata,
  checkName,
  checkOrigins,
  checkTexts,
  cidInId,
  cidOf,
  isDirectForAdmin,
  MAX_ORIGINS,
  type Pin,
  type PinRequest,
  type Replication,
  replicationOf,
  timestamp,
} from '../state/pin.js'
import type { Member, Roster } from '../state/roster.js'

const NEVER = '0001-01-01T00:00:00Z'
const MAX_PEERS = 1000

export interface PinJson {
  cid: string
  name: string
  type: 'pin'
  mode: 'recursive' | 'direct'
  max_depth: number
  replication_factor_min: number
  replication_factor_max: number
  allocations: string[]
  user_allocations: string[]
  expire_at: string
  metadata: Record<string, string>
  timestamp: string
  origins: string[]
  shard_size: number
  pin_update: null
  reference: null
  /** Stowage's own, so that an export has them. */
  requests?: ExportedRequest[]
  only_requested?: boolean
}

export interface PinInfoJson {
  cid: string
  name: string
  allocations: string[]
  origins: string[]
  created: string
  metadata: Record<string, string>
  peer_map: Record<string, { peername: string; status: string; error: string }>
  /** Stowage's own: how many copies it needs. */
  copies_wanted: number
}

export interface IdJson {
  id: string
  peername: string
  version: string
  error: string
  cluster_peers: string[]
  ipfs: { id?: string; addresses: string[]; error: string }
  /** Stowage's own, for a peer that is running. */
  free_space?: number | undefined
  pins?: number | undefined
}

/** The mode is the one that the admin has asked for. After an import, customers' requests make it recursive again. */
export function pinJson(pin: Pin): PinJson {
  return {
    ...{ cid: pin.cid, name: pin.name, type: 'pin', metadata: pin.metadata, timestamp: pin.created },
    ...(isDirectForAdmin(pin) ? { mode: 'direct', max_depth: 0 } : { mode: 'recursive', max_depth: -1 }),
    ...{ replication_factor_min: pin.min, replication_factor_max: pin.max },
    ...{ allocations: pin.allocations, user_allocations: pin.preferred },
    expire_at: pin.expiresAt === undefined ? NEVER : new Date(pin.expiresAt).toJSON(),
    ...{ origins: pin.origins ?? [], shard_size: 0, pin_update: null, reference: null },
    ...(pin.requests.length > 0 && { requests: pin.requests, only_requested: pin.isOnlyRequested === true }),
  }
}

/** Reads an exported pin, IPFS Cluster's too. One that names no replication takes `defaults`. */
export function pinIn(json: Partial<PinJson>, defaults: Replication): Pin {
  const wrong = (problem: string): InvalidParametersError => new InvalidParametersError(`${problem}.`)
  if (typeof json?.cid !== 'string') throw wrong('A pin is an object with a cid')
  if ((json.type ?? 'pin') !== 'pin') throw wrong('Sharded pins cannot be imported')
  const expiresAt = (json.expire_at ?? NEVER) === NEVER ? undefined : Date.parse(json.expire_at as string)
  if (Number.isNaN(expiresAt)) throw wrong('expire_at is not a time')
  const cid = cidOf(json.cid)
  const timeIn = (text: unknown): string =>
    typeof text !== 'string' || !(Date.parse(text) > 0)
      ? timestamp()
      : /^[\d-]{10}T[\d:]{8}\.\d{9}Z$/.test(text)
        ? text
        : timestamp(Date.parse(text))
  if (!Array.isArray(json.requests ?? [])) throw wrong('requests is not a list')
  const requests = (json.requests ?? []).map((request): ExportedRequest => {
    const { id, created, name, origins, meta, replacedBy, customer, size, quota } = request ?? {}
    if (typeof id !== 'string' || cidInId(id) !== cid) throw wrong("A request's id begins with its pin's CID")
    if (![size ?? 0, quota ?? 0].every((bytes) => Number.isSafeInteger(bytes) && bytes >= 0))
      throw wrong("A request's size and quota are numbers of bytes")
    return {
      id,
      created: timeIn(created),
      ...detailsIn({ name, origins, meta }),
      ...(customer === undefined
        ? replacedBy && { replacedBy: cidOf(replacedBy) }
        : { customer: checkCustomer(customer), size: size ?? undefined, quota: quota ?? undefined }),
    }
  })
  const factors = { min: json.replication_factor_min, max: json.replication_factor_max }
  const idsIn = (what: string, list: unknown): string[] =>
    checkTexts(what, list ?? [], MAX_PEERS).filter((id) => /^(Qm|12D3)[1-9A-HJ-NP-Za-km-z]{44,48}$/.test(id))
  return {
    ...{ cid, expiresAt, requests, created: timeIn(json.timestamp), direct: json.mode === 'direct' },
    ...replicationOf(factors, defaults),
    origins: checkOrigins(json.origins),
    ...{ name: checkName(json.name ?? ''), metadata: checkMetadata(json.metadata ?? {}) },
    ...{
      allocations: idsIn('allocations', json.allocations),
      preferred: idsIn('user_allocations', json.user_allocations),
    },
    isOnlyRequested: json.only_requested === true && requests.length > 0,
  }
}

/** The optional fields of a request of the Pinning Service API. */
export function detailsIn({
  name,
  origins,
  meta,
}: Record<string, unknown>): Pick<PinRequest, 'name' | 'origins' | 'meta'> {
  const given = <T>(value: unknown, check: (value: unknown) => T): T | undefined =>
    value === undefined || value === null ? undefined : check(value)
  return {
    name: given(name, checkName),
    origins: given(origins, (list) => checkTexts('origins', list, MAX_ORIGINS)),
    meta: given(meta, checkMetadata),
  }
}

export function pinInfoJson({ cid, pin, peers }: Status, roster: Roster): PinInfoJson {
  const entries = Array.from(peers, ([id, { status, since, error = '', attempts = 0 }]) => {
    const { name = id, ipfs } = roster.members.get(id) ?? {}
    const daemon = ipfs && { ipfs_peer_id: ipfs.id, ipfs_peer_addresses: ipfs.addresses }
    const timestamp = new Date(since ?? Date.now()).toJSON()
    return [
      id,
      { peername: name, ...daemon, status, timestamp, error, attempt_count: attempts, priority_pin: false },
    ]
  })
  const { name = '', allocations = [], created = NEVER, metadata = {}, origins = [] } = pin ?? {}
  const copies_wanted = pin === undefined ? 0 : roster.quorumOf(pin)
  return {
    cid,
    name,
    allocations,
    origins,
    created,
    metadata,
    peer_map: Object.fromEntries(entries),
    copies_wanted,
  }
}

export function idJson({ id, name, ipfs }: Member, roster: Roster): IdJson {
  const heartbeat = roster.heartbeats.get(id)
  const version = heartbeat === undefined ? '' : (heartbeat.version ?? '0.1.0')
  const unused = {
    addresses: [],
    cluster_peers_addresses: [],
    commit: '',
    rpc_protocol_version: '/ipfscluster/1.0/rpc',
  }
  return {
    ...{ id, peername: name, version, ...unused },
    cluster_peers: roster.staying.map(({ id }) => id),
    error: heartbeat === undefined ? 'The peer is not running.' : '',
    ipfs: { ...ipfs, error: '' },
    ...{ free_space: heartbeat?.freeSpace, pins: heartbeat?.pins },
  }
}
