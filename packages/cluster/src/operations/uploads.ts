import { abortable } from '@stowage/datastore-core/internal'
import type { Upload } from '@stowage/http/internal'
import { type AbortOptions, ConflictError, InvalidParametersError } from '@stowage/interface-datastore'
import type { Hold } from '@stowage/repo'
import { type AddOptions, unixfs } from '@stowage/unixfs'
import type { CID } from 'multiformats/cid'
import pLimit from 'p-limit'
import type { Parts } from '../peer/parts.js'
import type { Pin, PinTerms } from '../state/pin.js'
import type { Pinning } from './pinning.js'

/** Each upload has some dozens of megabytes in flight. */
const UPLOADS_AT_ONCE = 4

export interface UploadOptions extends AbortOptions {
  format:
    | 'car'
    | Pick<
        AddOptions,
        'chunker' | 'hash' | 'cidVersion' | 'rawLeaves' | 'layout' | 'maxLinks' | 'wrapWithDirectory'
      >
  terms: Partial<PinTerms>
}

export interface Uploaded {
  name: string
  cid: string
  size: number
  /** Set only for a root. */
  allocations?: string[]
}

/**
 * Adds files to the cluster. They go into the peer's repo under a hold, and are pinned in its storage before the
 * pin set hears of them. The tracker then keeps that copy until enough others exist.
 */
export class Uploads {
  readonly #parts: Parts
  readonly #pinning: Pinning
  readonly #limit = pLimit(UPLOADS_AT_ONCE)

  constructor(parts: Parts, pinning: Pinning) {
    this.#parts = parts
    this.#pinning = pinning
  }

  /** Yields each entry. The roots come last, once they are in the pin set. */
  async *add(entries: AsyncIterable<Upload>, options: UploadOptions): AsyncGenerator<Uploaded> {
    const { id, repo, roster, tracker, settings } = this.#parts
    const { signal } = options
    const terms = this.#pinning.termsOf(options.terms)
    const assertStaying = (): void => {
      if (!roster.isStaying(id))
        throw new ConflictError('This peer has been removed from the cluster. Add through another.')
    }
    const announce = async (cid: string): Promise<Pin> => {
      assertStaying()
      return await this.#pinning.pinKeeping(cid, options.terms)
    }
    assertStaying()
    roster.allocateNew({ ...terms, allocations: [] })
    const hold = repo.hold()
    let leave = (): void => {}
    const left = new Promise<void>((resolve) => {
      leave = resolve
    })
    const admitted = new Promise<void>((enter) => void this.#limit(() => Promise.all([enter(), left])))
    try {
      await abortable(admitted, signal)
      const fetch = (cid: CID): Promise<Uint8Array> => repo.blocks.get(cid)
      for await (const { isRoot, ...added } of this.#store(entries, options, hold)) {
        const pin = isRoot && (await tracker.adopt(added.cid, fetch, () => announce(added.cid), { signal }))
        yield pin ? { ...added, allocations: pin.allocations } : added
      }
    } finally {
      leave()
      hold.release()
      // A failure of this cleanup must not replace the upload's own result.
      if (settings.kubo !== undefined) await this.#emptyRepo().catch(settings.onError)
    }
  }

  async #emptyRepo(): Promise<void> {
    for await (const _ of this.#parts.repo.gc());
  }

  async *#store(
    entries: AsyncIterable<Upload>,
    { format, signal }: UploadOptions,
    hold: Hold,
  ): AsyncGenerator<Uploaded & { isRoot: boolean }> {
    const fs = unixfs(this.#parts.repo)
    if (format !== 'car') {
      for await (const { path, cid, dagSize } of fs.addAll(entries, {
        ...format,
        pin: false,
        hold,
        signal,
      })) {
        const isRoot = format.wrapWithDirectory ? path === '' : !path.includes('/')
        yield { name: path, cid: String(cid), size: dagSize, isRoot }
      }
      return
    }
    const roots: Array<Uploaded & { isRoot: boolean }> = []
    for await (const { path = '', content } of entries) {
      if (content === undefined)
        throw new InvalidParametersError('With the format car, each part has to be a file.')
      const imported = await fs.importCar(content, { pin: false, hold, signal })
      if (imported.roots.length !== 1)
        throw new InvalidParametersError(`A CAR needs one root to be added, not ${imported.roots.length}.`)
      roots.push({ name: path, cid: String(imported.roots[0]), size: imported.bytes, isRoot: true })
    }
    yield* roots
  }
}
