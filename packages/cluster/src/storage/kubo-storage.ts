import type { IncomingMessage } from 'node:http'
import type { BlockFormats } from '@stowage/dag'
import { hashNameOf, parseCid } from '@stowage/dag/internal'
import { throwIfAborted } from '@stowage/datastore-core/internal'
import type { FetchTarget } from '@stowage/gateway/internal'
import {
  bytesIn,
  errorIn,
  type HttpClient,
  itemsIn,
  jsonIn,
  multipartOf,
  type Query,
  type RequestOptions,
  withQuery,
} from '@stowage/http/internal'
import { type AbortOptions, OperationFailedError } from '@stowage/interface-datastore'
import { MAX_BLOCK_BYTES } from '@stowage/unixfs/internal'
import type { CID } from 'multiformats/cid'
import pLimit from 'p-limit'
import { KuboError, unlessLacking } from './kubo-errors.js'
import type { LocalPin, Storage } from './storage.js'

/** For calls that only reach Kubo's own disk, which a GC can hold up. */
const MIN_IDLE_TIMEOUT = 60_000
const CALLS_AT_ONCE = 8

type Listed = { Cid: string; Name?: string; Type: string }

/** A Kubo daemon, through its RPC API. */
export class KuboStorage implements Storage {
  readonly isNetworked = true
  /** Kubo removes the pin first, and leaves none if its walk of the DAG then fails or is stopped. */
  readonly repinsSafely = false
  readonly #url: URL
  readonly #httpClient: HttpClient
  readonly #stallTimeout: number

  constructor(url: URL, httpClient: HttpClient, stallTimeout: number) {
    this.#url = url
    this.#httpClient = httpClient
    this.#stallTimeout = stallTimeout
  }

  async identity(): Promise<{ id: string; addresses: string[] }> {
    const { ID, Addresses } = await jsonIn<{ ID: string; Addresses: string[] | null }>(
      await this.#call('id', {}, {}),
    )
    return { id: ID, addresses: Addresses ?? [] }
  }

  async space(options: AbortOptions): Promise<{ free: number; max: number }> {
    const answer = await this.#call('repo/stat', { 'size-only': true }, options)
    const { StorageMax, RepoSize } = await jsonIn<{ StorageMax: number; RepoSize: number }>(answer)
    return { free: Math.min(Number.MAX_SAFE_INTEGER, StorageMax - RepoSize), max: StorageMax }
  }

  hold(): undefined {}

  blocks(formats: BlockFormats): FetchTarget {
    const limit = pLimit(CALLS_AT_ONCE)
    return {
      formats,
      has: (cid: CID, options: AbortOptions = {}) => limit(() => this.has(cid, options)),
      get: (cid: CID, options: AbortOptions = {}) => limit(() => this.get(cid, options)),
      put: (cid: CID, bytes: Uint8Array, options: AbortOptions = {}) =>
        limit(() => this.put(cid, bytes, options)),
    }
  }

  async has(cid: CID, options: AbortOptions): Promise<boolean> {
    const answer = await unlessLacking(
      'block',
      this.#call('block/stat', { arg: cid, offline: true }, options),
    )
    return answer !== undefined && 'Size' in (await jsonIn<object>(answer))
  }

  async get(cid: CID, options: AbortOptions): Promise<Uint8Array | undefined> {
    const answer = await unlessLacking('block', this.#call('block/get', { arg: cid, offline: true }, options))
    return answer && (await bytesIn(answer, MAX_BLOCK_BYTES))
  }

  async put({ multihash }: CID, bytes: Uint8Array, { signal }: AbortOptions): Promise<void> {
    const query = {
      'cid-codec': 'raw',
      mhtype: hashNameOf(multihash.code),
      mhlen: multihash.size,
      'allow-big-block': true,
    }
    await jsonIn(await this.#call('block/put', query, { ...multipartOf([{ content: [bytes] }]), signal }))
  }

  async *pins({ signal }: AbortOptions, arg?: CID): AsyncGenerator<LocalPin> {
    for (const type of ['recursive', 'direct']) {
      const query = { arg, type, names: true, stream: true, offline: true }
      const answer = await unlessLacking('pin', this.#call('pin/ls', query, { signal }))
      for await (const { Cid, Name } of answer === undefined ? [] : itemsIn<Listed>(answer))
        yield { cid: parseCid(Cid), name: Name, direct: type === 'direct' }
    }
  }

  async pinOf(cid: CID, options: AbortOptions): Promise<LocalPin | undefined> {
    let found: LocalPin | undefined
    for await (const pin of this.pins(options, cid)) found ??= pin
    return found
  }

  /** Kubo reports twice a second even without progress, so a stall shows only in its count of blocks. */
  async pin(
    { cid, name, direct }: LocalPin,
    { signal, fetches }: AbortOptions & { fetches?: boolean },
  ): Promise<void> {
    const query = { arg: cid, name, recursive: !direct, progress: true, offline: !fetches }
    const idleTimeout = fetches ? this.#stallTimeout : Math.max(MIN_IDLE_TIMEOUT, this.#stallTimeout)
    let last = { progress: 0, at: performance.now() }
    const answer = await this.#call('pin/add', query, { signal })
    for await (const { Pins, Progress = 0 } of itemsIn<{ Pins?: string[]; Progress?: number }>(answer)) {
      if (Pins?.length) return
      if (Progress > last.progress) last = { progress: Progress, at: performance.now() }
      else if (performance.now() - last.at > idleTimeout) break
    }
    throw new OperationFailedError(`Kubo has got no further block of ${cid} in ${idleTimeout} ms.`)
  }

  async unpin({ cid, name }: LocalPin): Promise<void> {
    if ((await this.pinOf(cid, {}))?.name !== name) return
    const answer = await unlessLacking('pin', this.#call('pin/rm', { arg: cid, offline: true }, {}))
    if (answer !== undefined) await jsonIn(answer)
  }

  async resolve(path: string, options: AbortOptions): Promise<string> {
    const { Path } = await jsonIn<{ Path: string }>(await this.#call('resolve', { arg: path }, options))
    return Path.split('/')[2] as string
  }

  async *gc({ signal }: AbortOptions): AsyncGenerator<string> {
    const answer = await this.#call('repo/gc', {}, { signal, idleTimeout: undefined })
    for await (const { Key } of itemsIn<{ Key: { '/': string } }>(answer)) yield Key['/']
  }

  async #call(command: string, query: Query, call: RequestOptions): Promise<IncomingMessage> {
    const path = withQuery(`/api/v0/${command}`, query)
    const idleTimeout = Math.max(MIN_IDLE_TIMEOUT, this.#stallTimeout)
    const answer = await this.#httpClient
      .send(this.#url, path, { method: 'POST', idleTimeout, ...call })
      .catch((cause) => {
        throwIfAborted(call.signal)
        throw new OperationFailedError(
          `Cannot reach Kubo at ${this.#url.origin}: ${cause.message}. Is its daemon running?`,
          { cause },
        )
      })
    if (answer.statusCode === 200) return answer
    throw new KuboError(command, (await errorIn(answer)).message)
  }
}
