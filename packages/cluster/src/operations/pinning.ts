import { quote } from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  ConflictError,
  InvalidParametersError,
  NotFoundError,
} from '@stowage/interface-datastore'
import { InvalidCidError } from '@stowage/repo'
import { restoreRequests } from '../customers/exported.js'
import type { Parts } from '../peer/parts.js'
import {
  checkMetadata,
  checkName,
  checkOrigins,
  cidOf,
  isRecursiveForAdmin,
  modeOver,
  type Pin,
  type PinTerms,
  replicationOf,
  timestamp,
} from '../state/pin.js'

/** Changes to the pin set. */
export class Pinning {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** Fills in the defaults, and checks the rest. A preferred peer can be given by its name. */
  termsOf(given: Partial<PinTerms>): PinTerms {
    const { settings, membership } = this.#parts
    const { direct = false, name = '', metadata = {}, preferred = [], expiresAt } = given
    if (expiresAt !== undefined && !(expiresAt > Date.now() && new Date(expiresAt).getUTCFullYear() <= 9999))
      throw new InvalidParametersError("A pin's expiry has to be in the future, and before the year 10000.")
    const idOf = (peer: string): string => {
      const member = membership.find(peer)
      if (member !== undefined) return member.id
      throw new InvalidParametersError(`There is no peer ${quote(peer)} to allocate the pin to.`)
    }
    return {
      ...replicationOf(given, settings.replication),
      ...{
        direct,
        expiresAt,
        name: checkName(name),
        metadata: checkMetadata(metadata),
        preferred: preferred.map(idOf),
        origins: checkOrigins(given.origins),
      },
    }
  }

  /**
   * For uploads and Kubo's clients, who may not know of an earlier pin. That pin keeps the terms that are not given,
   * and expires no sooner.
   */
  pinKeeping(cid: string, given: Partial<PinTerms>): Promise<Pin> {
    return this.#pin(cid, (known) => this.#termsKeeping(known, given), [])
  }

  #termsKeeping(known: Pin | undefined, given: Partial<PinTerms>): PinTerms {
    if (known === undefined) return this.termsOf(given)
    const end = Math.max(
      given.expiresAt ?? Infinity,
      known.isOnlyRequested ? 0 : (known.expiresAt ?? Infinity),
    )
    return this.termsOf({
      ...given,
      ...(!given.min && !given.max && { min: known.min, max: known.max }),
      name: given.name || known.name,
      metadata: { ...known.metadata, ...given.metadata },
      origins: given.origins?.length ? given.origins : known.origins,
      expiresAt: end < Infinity ? end : undefined,
    })
  }

  /** Takes a CID, or a path that the peer's own storage can resolve. */
  async resolve(path: string, options: AbortOptions): Promise<string> {
    // Only base64 has a slash among its digits.
    if (/^[mM].*\//.test(path) && isCid(path)) return cidOf(path)
    const [, kind = 'ipfs', root = '', rest = ''] =
      /^(?:\/(ipfs|ipns|ipld)\/)?([^/]*)(.*?)\/*$/s.exec(path) ?? []
    const start = kind === 'ipns' ? root : cidOf(root)
    if (kind !== 'ipns' && rest === '') return start
    return cidOf(await this.#parts.storage.resolve(`/${kind}/${start}${rest}`, options))
  }

  async get(cid: string): Promise<Pin> {
    return (await this.#parts.pinSet.get(cid)) ?? notPinned(cid)
  }

  /** A known pin gets the new terms, and keeps its peers as far as they allow. A new pin starts on `peers`. */
  pin(cid: string, terms: PinTerms, peers: string[] = []): Promise<Pin> {
    return this.#pin(cid, () => terms, peers)
  }

  async #pin(cid: string, termsFor: (known: Pin | undefined) => PinTerms, peers: string[]): Promise<Pin> {
    return (await this.#parts.pinSet.update(cid, (known) => {
      const terms = termsFor(known)
      if (terms.direct && known !== undefined && isRecursiveForAdmin(known))
        throw new ConflictError(`${cid} is pinned recursively. Unpin it before you pin it directly.`)
      return this.allocated({
        ...(known ?? { ...newPinFields(cid), allocations: peers }),
        ...terms,
        ...modeOver(known, terms.direct),
      })
    })) as Pin
  }

  /** Also ends its requests. Customers' go first, each with its charge. */
  async unpin(cid: string): Promise<Pin> {
    const { pinSet, customers } = this.#parts
    const ownersOf = (pin: Pin | undefined): string[] =>
      pin?.requests.flatMap(({ customer }) => customer ?? []) ?? []
    let removed: Pin | undefined
    for (;;) {
      const left = await pinSet.update(cid, (known) => {
        removed ??= known
        return ownersOf(known).length > 0 ? known : undefined
      })
      if (left === undefined) return removed ?? notPinned(cid)
      for (const customer of ownersOf(left)) await customers.unpin(customer, cid)
    }
  }

  /**
   * Imports an exported pin, even if too few peers can take it. It keeps the requests that the pin has here,
   * and if the line was only a CID, its settings.
   */
  async restore(exported: Pin, isOnlyCid = false): Promise<void> {
    const { pinSet, customers } = this.#parts
    const pin = { ...exported, requests: exported.requests.filter(({ customer }) => customer === undefined) }
    if (!pin.isOnlyRequested || pin.requests.length > 0)
      await pinSet.update(pin.cid, (known) => this.#merged(pin, known, isOnlyCid))
    await restoreRequests(customers, exported, () =>
      this.#merged({ ...pin, requests: [], isOnlyRequested: true }),
    )
  }

  #merged(pin: Pin, known?: Pin, isOnlyCid = false): Pin {
    const { roster } = this.#parts
    const others =
      known?.requests.filter(
        ({ id, customer }) => customer || !pin.requests.some((request) => request.id === id),
      ) ?? []
    const before = known?.allocations ?? pin.allocations
    const terms = known !== undefined && (pin.isOnlyRequested || isOnlyCid) ? known : pin
    const allocations = roster.allocate({ ...terms, allocations: before })
    roster.noteGiven(before, allocations)
    return {
      ...terms,
      ...modeOver(known, pin.direct),
      ...(pin.isOnlyRequested && terms.isOnlyRequested && { isOnlyRequested: true }),
      allocations,
      requests: [...pin.requests, ...others],
    }
  }

  allocated(pin: Pin): Pin {
    const allocations = this.#parts.roster.allocateNew(pin)
    this.#parts.roster.noteGiven(pin.allocations, allocations)
    return { ...pin, allocations }
  }
}

export const newPinFields = (cid: string): Pick<Pin, 'cid' | 'created' | 'allocations' | 'requests'> => ({
  cid,
  created: timestamp(),
  allocations: [],
  requests: [],
})

function isCid(text: string): boolean {
  try {
    return cidOf(text) !== ''
  } catch (error) {
    if (error instanceof InvalidCidError) return false
    throw error
  }
}

function notPinned(cid: string): never {
  throw new NotFoundError(`${cid}: pin is not part of the pinset`)
}
