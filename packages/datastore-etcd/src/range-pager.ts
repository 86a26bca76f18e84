import type { Span } from './keyspace.js'
import type { CallOptions, EtcdClient } from './wire/client.js'
import { failedWith } from './wire/failures.js'
import { type Entry, RANGE } from './wire/messages.js'

const FIRST_ENTRIES = 64
const MAX_ENTRIES = 1024
const MAX_KEYS = 8192
const TARGET_BYTES = 4 * 2 ** 20

/** Reads spans a page at a time, all at the revision that the first page finds. */
export class RangePager {
  readonly #client: EtcdClient
  readonly #options: CallOptions
  #revision: number | undefined

  constructor(client: EtcdClient, options: CallOptions) {
    this.#client = client
    this.#options = options
  }

  /** Sizes are unknown beforehand, so the length of a page follows the sizes just seen. */
  async *ascending(span: Span, keysOnly: boolean, wanted = Infinity): AsyncGenerator<Entry[]> {
    let { key } = span
    for (let limit = Math.min(wanted, keysOnly ? MAX_ENTRIES : FIRST_ENTRIES); ; ) {
      const request = {
        key,
        end: span.end,
        limit,
        keysOnly,
        revision: this.#revision,
        local: this.#options.local,
      }
      const page = await this.#client.ask(RANGE, request, this.#options).catch((error) => {
        if (limit === 1 || !failedWith(error, 'answerTooLarge')) throw error
      })
      if (page === undefined) {
        limit = Math.ceil(limit / 16)
        continue
      }
      this.#revision ??= Number(page.header.revision)
      yield page.entries
      if (!page.more) return
      key = Buffer.concat([(page.entries.at(-1) as Entry).key, Uint8Array.of(0)])
      const largest = Math.max(...page.entries.map(({ key, value }) => key.length + value.length))
      limit = Math.min(keysOnly ? MAX_KEYS : MAX_ENTRIES, limit * 4, Math.ceil(TARGET_BYTES / largest))
    }
  }

  /** etcd would load the whole span to sort it. So the keys are listed first, and read again in steps from the end. */
  async *descending(span: Span, keysOnly: boolean): AsyncGenerator<Entry[]> {
    const step = keysOnly ? MAX_ENTRIES : FIRST_ENTRIES
    const starts: Uint8Array[] = []
    let count = 0
    for await (const page of this.ascending(span, true))
      for (const { key } of page) if (count++ % step === 0) starts.push(new Uint8Array(key))

    let { end } = span
    for (const key of starts.reverse()) {
      const entries: Entry[] = []
      for await (const page of this.ascending({ key, end }, keysOnly)) entries.push(...page)
      yield entries.reverse()
      end = key
    }
  }
}
