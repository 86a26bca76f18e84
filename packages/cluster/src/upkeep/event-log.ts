import { formatBytes, quote } from '@stowage/datastore-core/internal'
import { clientMessage } from '@stowage/http/internal'
import type { Settings } from '../peer/options.js'
import type { Member } from '../state/roster.js'
import type { PeerEvent } from './events.js'

const MAX_NAMED = 10
/** How long a summary gathers pins, at least. */
const GATHER_FOR = 1000
/** The least time between two summaries of one type. */
const SUMMARY_GAP = 10_000

const SUMMARIES = {
  reallocated: (pins: string) => `Reallocated ${pins}.`,
  damaged: (pins: string) => `Found missing or damaged blocks in ${pins}.`,
  mended: (pins: string) => `Mended ${pins}.`,
  'copy-failed': (pins: string) => `Could not copy or mend ${pins}, and will try again.`,
  unchecked: (pins: string) => `Could not check ${pins}.`,
}

type SummaryType = keyof typeof SUMMARIES

interface Summary {
  cids: Set<string>
  /** That of the first pin. */
  error: string | undefined
  timer: NodeJS.Timeout
}

export type PassTotals = Omit<Extract<PeerEvent, { type: 'scrubbed' }>, 'type' | 'message'>

/** Counts what happens for the metrics, and tells `onEvent` of it in few events. */
export class EventLog {
  /** Since this peer started. */
  readonly totals = { lost: 0, reallocated: 0, damaged: 0, mended: 0, 'copy-failed': 0, unchecked: 0 }
  readonly #settings: Pick<Settings, 'onEvent' | 'onError'>
  readonly #gathering = new Map<SummaryType, Summary>()
  readonly #summedUpAt = new Map<SummaryType, number>()
  #shortfall = { count: 0, told: 0 }

  constructor(settings: Pick<Settings, 'onEvent' | 'onError'>) {
    this.#settings = settings
  }

  /** How many pins are below their minimum. Only the leader knows, so it is 0 on the other peers. */
  get shortfall(): number {
    return this.#shortfall.count
  }

  peerLost({ id, name }: Member): void {
    this.totals.lost++
    this.#emit({ type: 'peer-lost', message: `Peer ${quote(name)} is lost.`, peer: { id, name } })
  }

  peerReturned({ id, name }: Member): void {
    this.#emit({ type: 'peer-returned', message: `Peer ${quote(name)} is back.`, peer: { id, name } })
  }

  /** Adds a pin to the next summary of its type. */
  pin(type: 'reallocated' | 'damaged' | 'mended', cid: string): void
  pin(type: 'copy-failed' | 'unchecked', cid: string, error: unknown): void
  pin(type: SummaryType, cid: string, error?: unknown): void {
    this.totals[type]++
    const known = this.#gathering.get(type)
    if (known !== undefined) return void known.cids.add(cid)
    const gap = (this.#summedUpAt.get(type) ?? -Infinity) + SUMMARY_GAP - performance.now()
    this.#gathering.set(type, {
      cids: new Set([cid]),
      error: error === undefined ? undefined : clientMessage(error),
      timer: setTimeout(() => this.#sumUp(type), Math.max(GATHER_FOR, gap)),
    })
  }

  /** Takes all the pins that are below their minimum. It tells when they appear, have doubled, and are gone. */
  setShortfall(cids: ReadonlySet<string>): void {
    const [count, { told }] = [cids.size, this.#shortfall]
    const isNews = count === 0 ? told > 0 : count >= 2 * told
    this.#shortfall = { count, told: isNews ? count : told }
    if (!isNews) return
    const message = `Too few peers can keep ${pinsIn(cids)}. Start more peers, or give them room.`
    if (count > 0) this.#emit({ type: 'shortfall', message, count, cids: firstOf(cids) })
    else this.#emit({ type: 'shortfall-ended', message: 'Every pin has its minimum of peers again.' })
  }

  /** For a peer that no longer leads. The next leader tells of the shortfall, which has not ended. */
  forgetShortfall(): void {
    this.#shortfall = { count: 0, told: 0 }
  }

  scrubbed(totals: PassTotals): void {
    const { pins, bytes, damaged, unchecked } = totals
    const message = `Scrubbed ${counted(pins)}, ${formatBytes(bytes)}: ${damaged} damaged, ${unchecked} not checked.`
    this.#emit({ type: 'scrubbed', message, ...totals })
  }

  /** Tells at once what is still being gathered. */
  flush(): void {
    for (const type of this.#gathering.keys()) this.#sumUp(type)
  }

  #sumUp(type: SummaryType): void {
    const { cids, error, timer } = this.#gathering.get(type) as Summary
    clearTimeout(timer)
    this.#gathering.delete(type)
    this.#summedUpAt.set(type, performance.now())
    const message = SUMMARIES[type](pinsIn(cids)) + (error === undefined ? '' : ` ${error}`)
    const fields = { count: cids.size, cids: firstOf(cids), ...(error !== undefined && { error }) }
    this.#emit({ type, message, ...fields } as PeerEvent)
  }

  /** A listener's failure must not stop the work that it hears of. */
  #emit(event: PeerEvent): void {
    const tell = async (): Promise<void> => this.#settings.onEvent(event)
    tell().catch(this.#settings.onError)
  }
}

const counted = (count: number): string => `${count.toLocaleString('en-US')} pin${count === 1 ? '' : 's'}`

function pinsIn(cids: ReadonlySet<string>): string {
  const [first] = cids
  return cids.size === 1 ? `pin ${first}` : `${counted(cids.size)}, such as ${first}`
}

function firstOf(cids: ReadonlySet<string>): string[] {
  const first: string[] = []
  for (const cid of cids) if (first.push(cid) === MAX_NAMED) break
  return first
}
