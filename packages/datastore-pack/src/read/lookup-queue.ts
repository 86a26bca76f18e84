import type { StoredKey } from '../format/section.js'
import { type Query, type RecordReader, soundMatch } from './record-reader.js'

/** Small enough that a thread works on one group while the callers of another take their results. */
const GROUP_SIZE = 32

interface Lookup extends Query {
  resolve(found: unknown): void
  reject(error: unknown): void
}

/** Sends the lookups that are asked for in the same tick to the disk together. */
export class LookupQueue {
  readonly #reader: RecordReader
  #waiting: Lookup[] = []

  constructor(reader: RecordReader) {
    this.#reader = reader
  }

  get(key: StoredKey): Promise<Uint8Array | undefined> {
    return this.#find(key, true)
  }

  getSize(key: StoredKey): Promise<number | undefined> {
    return this.#find(key, false)
  }

  #find<Found>(key: StoredKey, withValue: boolean): Promise<Found> {
    return new Promise((resolve, reject) => {
      const count = this.#waiting.push({ key, withValue, resolve, reject })
      if (count === 1) process.nextTick(this.#send)
      if (count === GROUP_SIZE) this.#send()
    })
  }

  readonly #send = (): void => {
    const lookups = this.#waiting
    if (lookups.length === 0) return
    this.#waiting = []
    this.#reader.find(lookups).then(
      (matches) => {
        for (let at = 0; at < lookups.length; at++) {
          const lookup = lookups[at] as Lookup
          try {
            const match = soundMatch(matches[at])
            lookup.resolve(lookup.withValue ? match?.value : match?.size)
          } catch (error) {
            lookup.reject(error)
          }
        }
      },
      (error) => {
        for (const { reject } of lookups) reject(error)
      },
    )
  }
}
