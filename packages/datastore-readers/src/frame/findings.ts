import { setTimeout } from 'node:timers/promises'
import { hasCode } from '@stowage/datastore-core/internal'
import { MalformedError } from '@stowage/datastore-level/internal'

/** A finding is damage once it has been made this often, each time in a new version. */
const SIGHTINGS = 3
const PAUSE_MS = 5
const MAX_RETRIES = 100

/**
 * Something wrong in the files, which a writer may yet explain: "000005.ldb is missing". Findings are told apart by
 * their messages, so a message names the file and the place.
 */
export class Damage extends Error {}

/** A feature that the reader does not read, in words that follow "it uses": "zstd compression". */
export class Unsupported extends Error {}

/** The writer has replaced the files under every attempt to read them. */
export class Overtaken extends Error {}

/** Runs a parser, and turns malformed bytes or a read past the end of a buffer into `Damage`. */
export function parsing<T>(file: string, position: number, parse: () => T): T {
  try {
    return parse()
  } catch (error) {
    const isOutside = hasCode(error, 'ERR_OUT_OF_RANGE', 'ERR_BUFFER_OUT_OF_BOUNDS')
    if (!isOutside && !(error instanceof MalformedError)) throw error
    const fault = isOutside ? 'a field is cut short' : (error as Error).message
    throw new Damage(`in ${file} at byte ${position}, ${fault}`)
  }
}

/** Tells a race with the writer from damage, for one call: a race does not give the same finding again. */
export class Retries {
  readonly #sightings = new Map<string, number>()
  #count = 0

  /** Resolves if the work should be tried again in a new version, and rejects if not. */
  async after(error: unknown): Promise<void> {
    if (!(error instanceof Damage)) throw error
    const sightings = (this.#sightings.get(error.message) ?? 0) + 1
    if (sightings === SIGHTINGS) throw error
    if (++this.#count > MAX_RETRIES)
      throw new Overtaken(`its files changed under ${MAX_RETRIES} attempts in a row`, { cause: error })
    this.#sightings.set(error.message, sightings)
    if (sightings > 1) await setTimeout(PAUSE_MS)
  }

  /** Long work may meet any number of races, as long as it gets further between them. */
  progressed(): void {
    this.#sightings.clear()
    this.#count = 0
  }
}
