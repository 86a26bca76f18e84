// The part of etcd's v3 API that is used. Only the numbers and types of the fields reach the wire.
import protobuf from 'protobufjs/light.js'

type Fields = Record<string, [id: number, type: string, rule?: 'repeated']>

const SHAPES: Record<string, Fields> = {
  Empty: {},
  Header: { revision: [3, 'int64'] },
  Entry: {
    key: [1, 'bytes'],
    created: [2, 'int64'],
    modified: [3, 'int64'],
    value: [5, 'bytes'],
    lease: [6, 'int64'],
  },
  Range: {
    key: [1, 'bytes'],
    end: [2, 'bytes'],
    limit: [3, 'int64'],
    revision: [4, 'int64'],
    order: [5, 'int32'],
    sortBy: [6, 'int32'],
    local: [7, 'bool'],
    keysOnly: [8, 'bool'],
    minCreated: [12, 'int64'],
    maxCreated: [13, 'int64'],
  },
  RangeResponse: { header: [1, 'Header'], entries: [2, 'Entry', 'repeated'], more: [3, 'bool'] },
  Put: {
    key: [1, 'bytes'],
    value: [2, 'bytes'],
    lease: [3, 'int64'],
    keepValue: [5, 'bool'],
    keepLease: [6, 'bool'],
  },
  Delete: { key: [1, 'bytes'] },
  Compare: {
    relation: [1, 'int32'],
    target: [2, 'int32'],
    key: [3, 'bytes'],
    created: [5, 'int64'],
    modified: [6, 'int64'],
    value: [7, 'bytes'],
    end: [64, 'bytes'],
  },
  Operation: { range: [1, 'Range'], put: [2, 'Put'], delete: [3, 'Delete'], txn: [4, 'Txn'] },
  Txn: {
    compare: [1, 'Compare', 'repeated'],
    success: [2, 'Operation', 'repeated'],
    failure: [3, 'Operation', 'repeated'],
  },
  Result: { range: [1, 'RangeResponse'] },
  TxnResponse: { header: [1, 'Header'], succeeded: [2, 'bool'], results: [3, 'Result', 'repeated'] },
  NewLease: { ttl: [1, 'int64'] },
  LeaseId: { id: [1, 'int64'] },
  Lease: { id: [2, 'int64'], ttl: [3, 'int64'] },
  Login: { name: [1, 'string'], password: [2, 'string'] },
  Token: { token: [2, 'string'] },
  NewWatch: { key: [1, 'bytes'], end: [2, 'bytes'], revision: [3, 'int64'], progress: [4, 'bool'] },
  WatchRequest: { create: [1, 'NewWatch'] },
  Event: { isDelete: [1, 'bool'], entry: [2, 'Entry'] },
  WatchResponse: {
    header: [1, 'Header'],
    created: [3, 'bool'],
    cancelled: [4, 'bool'],
    compacted: [5, 'int64'],
    reason: [6, 'string'],
    events: [11, 'Event', 'repeated'],
  },
}

/** 64 bits. `Number` reads a revision or a time; a lease's id is too large for that, and is only passed back. */
export type Int64 = number | { toString(): string }

export interface Entry {
  key: Uint8Array
  created: Int64
  modified: Int64
  value: Uint8Array
  lease: Int64
}

export interface Range {
  key: Uint8Array
  end?: Uint8Array
  limit?: number
  revision?: number
  local?: boolean
  /** Leaves out `value`, and from etcd 3.7 on `lease` too. */
  keysOnly?: boolean
  /** To sort or to filter, etcd reads the whole range, whatever the limit. A bound of 0 is none. */
  order?: number
  sortBy?: number
  minCreated?: number
  maxCreated?: number
}

export interface RangeResponse {
  header: { revision: Int64 }
  entries: Entry[]
  more: boolean
}

export interface Put {
  key: Uint8Array
  value?: Uint8Array
  lease?: Int64
  keepValue?: boolean
  keepLease?: boolean
}

export interface Compare {
  relation?: number
  target: number
  key: Uint8Array
  created?: Int64
  modified?: Int64
  value?: Uint8Array
  /** The condition is then on every key up to this one. */
  end?: Uint8Array
}

export type Operation = { range: Range } | { put: Put } | { delete: { key: Uint8Array } } | { txn: Txn }

export interface Txn {
  compare?: Compare[]
  success: Operation[]
  failure?: Operation[]
}

export interface TxnResponse {
  header: { revision: Int64 }
  succeeded: boolean
  results: Array<{ range: RangeResponse }>
}

export interface WatchResponse {
  header: { revision: Int64 }
  created: boolean
  cancelled: boolean
  compacted: Int64
  reason: string
  events: Array<{ isDelete: boolean; entry: Entry }>
}

export interface Method<Request, Response> {
  path: string
  /** A stream in both directions, of which one request and one answer are used. */
  isStream: boolean
  encode(request: Request): Buffer
  decode(bytes: Buffer): Response
}

const root = new protobuf.Root()
for (const [name, fields] of Object.entries(SHAPES)) {
  const type = new protobuf.Type(name)
  for (const [field, [id, kind, rule]] of Object.entries(fields))
    type.add(new protobuf.Field(field, id, kind, rule))
  root.add(type)
}

function method<Request extends object, Response>(
  path: string,
  request: string,
  response: string,
  isStream = false,
): Method<Request, Response> {
  const [asked, answered] = [root.lookupType(request), root.lookupType(response)]
  return {
    path: `/etcdserverpb.${path}`,
    isStream,
    encode: (message) => asked.encode(message).finish() as Buffer,
    decode: (bytes) => answered.decode(bytes) as Response,
  }
}

type LeaseId = { id: Int64 }
type Lease = LeaseId & { ttl: Int64 }

export const RANGE = method<Range, RangeResponse>('KV/Range', 'Range', 'RangeResponse')
export const PUT = method<Put, unknown>('KV/Put', 'Put', 'Empty')
export const TXN = method<Txn, TxnResponse>('KV/Txn', 'Txn', 'TxnResponse')
export const GRANT = method<{ ttl: number }, Lease>('Lease/LeaseGrant', 'NewLease', 'Lease')
export const REVOKE = method<LeaseId, unknown>('Lease/LeaseRevoke', 'LeaseId', 'Empty')
export const RENEW = method<LeaseId, Lease>('Lease/LeaseKeepAlive', 'LeaseId', 'Lease', true)
export const TIME_LEFT = method<LeaseId, Lease>('Lease/LeaseTimeToLive', 'LeaseId', 'Lease')
export const LOGIN = method<{ name: string; password: string }, { token: string }>(
  'Auth/Authenticate',
  'Login',
  'Token',
)
export const WATCH = method<
  { create: { key: Uint8Array; end?: Uint8Array; revision: number; progress: boolean } },
  WatchResponse
>('Watch/Watch', 'WatchRequest', 'WatchResponse', true)

const [CREATED, MODIFIED, VALUE] = [1, 2, 3]
const GREATER = 1

/** Conditions of a transaction. An absent key has the revision 0, and no value that compares. */
export const createdAt = (key: Uint8Array, created: Int64): Compare => ({ target: CREATED, key, created })
export const modifiedAt = (key: Uint8Array, modified: Int64): Compare => ({ target: MODIFIED, key, modified })
export const exists = (key: Uint8Array): Compare => ({ ...createdAt(key, 0), relation: GREATER })
export const holds = (key: Uint8Array, value: Uint8Array | null): Compare =>
  value === null ? createdAt(key, 0) : { target: VALUE, key, value }

/** Orders of a range. */
export const NEWEST_FIRST = { order: 2, sortBy: 2 }
export const LOWEST_VALUE_FIRST = { order: 1, sortBy: 4 }
export const HIGHEST_VALUE_FIRST = { order: 2, sortBy: 4 }
