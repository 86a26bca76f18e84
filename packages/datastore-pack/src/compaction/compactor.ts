import { Mutex, throwIfAborted } from '@stowage/datastore-core/internal'
import { isDiskFull } from '../folder.js'
import { carNameOf, indexNameOf } from '../format/file-names.js'
import type { Segment } from '../state/segment.js'
import type { WriterParts } from '../write/committer.js'
import { copyLiveRecords } from './copy.js'
import { type Job, nextJob, type Policy, shouldSeal } from './plan.js'

/** Deletes come in runs, and a segment that is half dead now may be wholly dead in a moment. */
const BACKGROUND_DELAY = 1000

/** Gives back the room of dead records, one job at a time. */
export class Compactor {
  readonly #parts: WriterParts
  readonly #runs = new Mutex()
  readonly #closing = new AbortController()
  #timer: NodeJS.Timeout | undefined

  constructor(parts: WriterParts) {
    this.#parts = parts
  }

  /** A failure loses nothing and has nobody to go to. `collect` meets it again, and reports it. */
  runSoon(): void {
    this.#timer ??= setTimeout(() => {
      this.#runs
        .run(() => {
          this.#timer = undefined
          return this.#run(false, this.#closing.signal)
        })
        .catch(() => {})
    }, BACKGROUND_DELAY).unref()
  }

  collect(signal: AbortSignal | undefined): Promise<void> {
    return this.#runs.run(() => this.#run(true, signal))
  }

  async stop(): Promise<void> {
    clearTimeout(this.#timer)
    this.#closing.abort()
    await this.#runs.run(async () => {})
  }

  /** A segment that cannot be rewritten does not keep the others from it. The first such failure is thrown at the end. */
  async #run(isThorough: boolean, signal: AbortSignal | undefined): Promise<void> {
    const { catalog, journal, reserve, mutex, segmentBytes } = this.#parts
    const policy: Policy = { segmentBytes, isThorough }
    const check = (): void => throwIfAborted(signal)
    const refill = (): Promise<unknown> => mutex.run(() => Promise.allSettled([reserve.fill()]))
    check()
    if (shouldSeal(catalog.layout.open, policy))
      await mutex.run(() => reserve.orRelease(() => journal.checkpoint()))

    const skipped = new Set<number>()
    const failures: unknown[] = []
    /** Set while the disk is full: how many bytes a job may copy. It halves when a job fails, and doubles when one does not. */
    let room: number | undefined
    for (;;) {
      check()
      const job = nextJob(catalog.layout.sealed, policy, room ?? segmentBytes, skipped)
      if (job === undefined) break
      try {
        if (room === undefined) await this.#rewrite(job, check, (change) => mutex.run(change))
        else {
          // Puts wait meanwhile, or they would take the room of the reserve.
          await mutex.run(() => reserve.release().then(() => this.#rewrite(job, check, (change) => change())))
          room = 2 * room < segmentBytes ? Math.max(2 * room, job.liveBytes) : undefined
          if (room === undefined) await refill()
        }
      } catch (error) {
        if (isDiskFull(error) && (room === undefined || job.liveCount > 1))
          room = Math.max(1, job.liveBytes / 2)
        else {
          for (const { number } of job.sources) skipped.add(number)
          failures.push(error)
        }
      }
    }
    // A checkpoint that has failed at its last step has removed no file yet.
    await mutex.run(() => reserve.orRelease(() => journal.settle()))
    if (reserve.isReleased || isThorough) await refill()
    if (failures.length > 0) throw failures[0]
  }

  async #rewrite(
    job: Job,
    check: () => void,
    exclusively: (change: () => Promise<void>) => Promise<void>,
  ): Promise<void> {
    const { catalog, journal, folder, indexFiles } = this.#parts
    const [oldest] = job.sources as [Segment]
    // The spare number is free only if the journal on disk says so. A segment's last records need a later name than its first.
    const needsHigherSpare = job.keeps > 0 && catalog.layout.spare < oldest.number
    await exclusively(() => (needsHigherSpare ? journal.checkpoint(catalog.layout.sealed) : journal.settle()))
    const { layout } = catalog
    try {
      const replacements = await copyLiveRecords(job, layout, { folder, indexFiles, check })
      await exclusively(() => {
        const { sealed } = catalog.layout
        return journal.checkpoint(
          sealed.toSpliced(sealed.indexOf(oldest), job.sources.length, ...replacements()),
        )
      })
    } finally {
      const copy = { origin: oldest.origin, number: layout.spare }
      if (catalog.layout.spare === layout.spare)
        await Promise.allSettled([folder.remove(carNameOf(copy)), folder.remove(indexNameOf(copy))])
    }
  }
}
