import type { IncomingMessage } from 'node:http'
import type { BlockFormats } from '@stowage/dag'
import { ByteMap, CarStream } from '@stowage/dag/internal'
import { slices, throwIfAborted } from '@stowage/datastore-core/internal'
import { type Fetcher, fetcherFrom, type GatewayAddress, gatewayAt, Link } from '@stowage/gateway/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { Block } from '@stowage/repo'
import { MAX_BLOCK_BYTES } from '@stowage/unixfs/internal'
import type { CID } from 'multiformats/cid'
import type { Settings } from '../peer/options.js'
import { PeerRefusal, type PeerTransport } from '../peer/peer-transport.js'
import type { Pin } from '../state/pin.js'
import type { Member, Roster } from '../state/roster.js'
import { MAX_LISTED_BLOCKS } from './block-routes.js'

/** A client is waiting, and another peer may have the block. */
const MAX_READ_TIMEOUT = 10_000
/** Many pins wait for a list of blocks, and can each be fetched on their own instead. */
const MAX_LIST_TIMEOUT = 5000

interface Parts {
  id: string
  roster: Roster
  transport: PeerTransport
  formats: BlockFormats
  settings: Settings
}

/** What the owners of a pin allow and offer. */
export interface Demand {
  maxBytes: number
  origins: string[]
}

/** Where a peer gets the blocks that it lacks. Every block is checked against its CID. */
export class Sources {
  readonly #parts: Parts
  /** By peer id. All transfers from one peer share a link. */
  readonly #links = new Map<string, Link>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** Asks the other peers, then the operator's gateways, and then the origins that the operator allows. */
  all(pin: Pin, { maxBytes, origins }: Demand, options: AbortOptions): Fetcher {
    const { fetchFrom, allowedOf, stallTimeout: timeout } = this.#parts.settings
    const others = [
      ...fetchFrom,
      // All who have asked for a pin see its errors, so those do not show one client's address to another.
      ...allowedOf(origins).map((url) => ({ ...gatewayAt(url), name: 'an origin' })),
    ]
    const peers = this.#ranked([pin])
    const isRunning = ({ id }: Member): boolean => this.#parts.roster.heartbeats.has(id)
    const addresses = [
      ...peers.filter(isRunning).map((member) => this.#addressOf(member)),
      ...others,
      ...peers.filter((member) => !isRunning(member)).map((member) => this.#addressOf(member)),
    ]
    return this.#fetcher(addresses, others.length > 0 ? 'peer or gateway' : 'peer', {
      ...options,
      maxBytes,
      timeout,
    })
  }

  /** For reading: gives a pin's blocks from the other peers, and stores nothing. */
  reader(pin: Pin, options: AbortOptions): Fetcher['block'] {
    return this.#fetcher(
      this.#ranked([pin]).map((member) => this.#addressOf(member)),
      'peer',
      { ...options, timeout: Math.min(MAX_READ_TIMEOUT, this.#parts.settings.stallTimeout) },
    ).block
  }

  /**
   * Yields those of some pins' blocks that the running peers give, with one request for thousands. It passes over a peer
   * that fails, since the fetch of each single pin reports that.
   */
  async *listed(cids: CID[], pins: Pin[], options: AbortOptions): AsyncGenerator<Block> {
    const [asked, given] = [new ByteMap(), new ByteMap()]
    // Copies that share a block each name it.
    let wanted = cids.filter((cid, at) => asked.getOrSet(cid.bytes, at) === at)
    for (const member of this.#ranked(pins).filter(({ id }) => this.#parts.roster.heartbeats.has(id))) {
      try {
        for (const some of slices(wanted, MAX_LISTED_BLOCKS)) {
          for await (const { cid, bytes } of this.#listedBy(member, some, options)) {
            if (!asked.has(cid.bytes) || !(await this.#parts.formats.check(cid, bytes))) continue
            given.set(cid.bytes)
            yield { cid, bytes }
          }
        }
      } catch {
        throwIfAborted(options.signal)
      }
      wanted = wanted.filter((cid) => !given.has(cid.bytes))
    }
  }

  /** Yields whatever the peer sends. A batch holds up many pins, so even an answer that keeps coming has a time limit. */
  async *#listedBy(member: Member, cids: CID[], { signal }: AbortOptions): AsyncGenerator<Block> {
    const { transport, settings } = this.#parts
    const idleTimeout = Math.min(MAX_LIST_TIMEOUT, settings.stallTimeout)
    const request = { body: JSON.stringify(cids.map(String)), signal, idleTimeout }
    const answer = await transport.call(member, 'POST', '/peer/blocks', request)
    const timer = setTimeout(() => answer.destroy(), settings.stallTimeout)
    const car = new CarStream(answer, MAX_BLOCK_BYTES, undefined)
    try {
      yield* car.blocks()
    } finally {
      clearTimeout(timer)
      await car.close()
    }
  }

  #fetcher(
    addresses: GatewayAddress[],
    kind: string,
    options: AbortOptions & { maxBytes?: number; timeout: number },
  ): Fetcher {
    return fetcherFrom(addresses, {
      ...options,
      formats: this.#parts.formats,
      failure: (cid, reports) =>
        new Error(
          `No ${kind} has given block ${cid}${reports.length > 0 ? ` (${reports.map(({ summary }) => summary).join('; ')})` : ''}.`,
        ),
    })
  }

  /** The other members: running ones first, and among those the ones that most of the pins are allocated to. */
  #ranked(pins: Pin[]): Member[] {
    const { id: ownId, roster } = this.#parts
    const rankOf = ({ id }: Member): number =>
      (roster.heartbeats.has(id) ? pins.length + 1 : 0) +
      pins.filter(({ allocations }) => allocations.includes(id)).length +
      Math.random()
    return [...roster.members.values()]
      .filter(({ id }) => id !== ownId)
      .map((member) => ({ member, rank: rankOf(member) }))
      .sort((a, b) => b.rank - a.rank)
      .map(({ member }) => member)
  }

  /** A peer of the first release has no CARs, and is asked for one block at a time. */
  #addressOf(member: Member): GatewayAddress {
    const link = this.#links.get(member.id) ?? new Link(1)
    this.#links.set(member.id, link)
    const fetch = async (target: string, { signal }: RequestInit): Promise<Response> => {
      const path = target.replace(/^\/peer\/ipfs\/(\w+)\?format=raw$/, '/peer/blocks/$1')
      try {
        const answer = await this.#parts.transport.call(member, 'GET', path, { signal: signal ?? undefined })
        if (answer.statusCode !== 204)
          return new Response(bodyOf(answer), {
            headers: { 'content-type': answer.headers['content-type'] ?? '' },
          })
        answer.resume()
        return new Response(null, { status: 404 })
      } catch (error) {
        if (error instanceof PeerRefusal && error.status === 404) return new Response(null, { status: 404 })
        throw error
      }
    }
    return { url: '/peer', name: member.name, query: '', headers: new Headers(), link, fetch }
  }
}

/** `ReadableStream.from` would leave the connection open if it were cancelled before its first read. */
function bodyOf(answer: IncomingMessage): ReadableStream<Uint8Array> {
  const pieces = answer[Symbol.asyncIterator]()
  return new ReadableStream({
    async pull(controller) {
      const { done, value } = await pieces.next()
      if (done) controller.close()
      else controller.enqueue(value)
    },
    cancel: () => void answer.destroy(),
  })
}
