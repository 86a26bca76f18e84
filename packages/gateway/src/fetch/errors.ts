import { DatastoreError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'

/** What one source has done during a call. */
export interface SourceReport {
  /** Without credentials or a query. */
  url: string
  /** How many wanted blocks it has given. */
  blocks: number
  /** For people, such as `https://a.example gave 2 blocks, answered 500`. */
  summary: string
}

const NAMED_IN_MESSAGE = 3

/** No source gave some blocks of a DAG. Nothing was pinned. */
export class FetchFailedError extends DatastoreError {
  override readonly name = 'FetchFailedError'
  readonly code = 'ERR_FETCH_FAILED'
  /** Up to 100 of the blocks that are still missing. What they link to is unknown. */
  readonly missing: CID[]
  readonly sources: SourceReport[]

  /** `count` is how many blocks are known to be missing. */
  constructor(path: string, missing: CID[], count: number, sources: SourceReport[]) {
    const more = count > NAMED_IN_MESSAGE ? ` and ${count - NAMED_IN_MESSAGE} more` : ''
    super(
      `Cannot fetch ${path}: no source gave ${missing.slice(0, NAMED_IN_MESSAGE).join(', ')}${more}. ` +
        `${sources.map(({ summary }) => summary).join('; ')}. ` +
        'Nothing was pinned. Fetch again once the cause is gone, or name another source: what has come stays until the next GC.',
    )
    this.missing = missing
    this.sources = sources
  }
}
