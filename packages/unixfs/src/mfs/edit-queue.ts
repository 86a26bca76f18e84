import { hasCode, nextTurn, onAbort, throwIfAborted } from '@stowage/datastore-core/internal'
import { type AbortOptions, OperationFailedError } from '@stowage/interface-datastore'
import type { Hold, Repo } from '@stowage/repo'
import type { CID } from 'multiformats/cid'
import { type DirectoryCache, directoryCache } from './directory-cache.js'
import { type Basis, Draft } from './draft.js'
import { type RootStore, retainedRoot } from './root-store.js'
import { defaultsOf } from './settings.js'

/** Bounds the blocks that a group has in memory. */
const MAX_GROUP = 256
const MAX_ATTEMPTS = 20

/** It may be applied more than once, each time to a new draft, of which at most one is committed. */
export type Edit = (draft: Draft) => Promise<void>

interface EditOptions extends AbortOptions {
  /** The hold that the edit's content was put with. It spares a tag's check from reading the leaves again. */
  hold?: Hold | undefined
  /** The edit only tests the tree, as the edits before it leave it, and so needs no commit. */
  isCheck?: boolean | undefined
}

interface Call extends EditOptions {
  edit: Edit
  resolve(): void
  reject(error: unknown): void
}

type Failures = Map<Call, unknown>

/** The queues that have work, by repo and tag. Kubo's tree has no tag. */
const queues = new WeakMap<Repo, Map<string | undefined, Call[]>>()

/** Applies the edits of one tree in order. Those that wait together share one write of their blocks, and one commit. */
export class EditQueue {
  readonly #repo: Repo
  readonly #store: RootStore
  readonly #tag: string | undefined
  /** It lasts while edits keep coming, so an idle tree takes no memory. */
  #directories: DirectoryCache | undefined

  constructor(repo: Repo, store: RootStore, tag: string | undefined) {
    this.#repo = repo
    this.#store = store
    this.#tag = tag
  }

  /** Resolves once the edit is durable. An abort no longer stops it once its group is being stored. */
  async run(edit: Edit, { signal, hold, isCheck }: EditOptions): Promise<void> {
    throwIfAborted(signal)
    const waiting = this.#waiting()
    let unsubscribe: (() => void) | undefined
    await new Promise<void>((resolve, reject) => {
      const call = { edit, signal, hold, isCheck, resolve, reject }
      waiting.push(call)
      unsubscribe =
        signal &&
        onAbort(signal, () => {
          if (!waiting.includes(call)) return
          waiting.splice(waiting.indexOf(call), 1)
          resolve(Promise.resolve().then(() => throwIfAborted(signal)))
        })
    }).finally(() => unsubscribe?.())
  }

  #waiting(): Call[] {
    const ofRepo = queues.get(this.#repo) ?? new Map<string | undefined, Call[]>()
    queues.set(this.#repo, ofRepo)
    const known = ofRepo.get(this.#tag)
    if (known !== undefined) return known
    const waiting: Call[] = []
    ofRepo.set(this.#tag, waiting)
    const work = async (): Promise<void> => {
      this.#directories = directoryCache()
      // The wait lets the callers of the last group come back with their next edits.
      for (await new Promise(nextTurn); waiting.length > 0; await new Promise(nextTurn))
        await this.#settle(waiting.splice(0, MAX_GROUP))
      ofRepo.delete(this.#tag)
      this.#directories = undefined
    }
    void work()
    return waiting
  }

  /** A call learns of its own failure only now, since that may be due to an edit before it which was not committed. */
  async #settle(calls: Call[]): Promise<void> {
    try {
      const failures = await this.#commit(calls)
      if (failures === undefined) {
        const half = calls.length >> 1
        await this.#settle(calls.slice(0, half))
        return await this.#settle(calls.slice(half))
      }
      for (const call of calls) failures.has(call) ? call.reject(failures.get(call)) : call.resolve()
    } catch (error) {
      for (const call of calls) call.reject(error)
    }
  }

  /** Resolves to `undefined` if the root is unchanged because of a failure that may be the fault of only some calls. */
  async #commit(calls: Call[]): Promise<Failures | undefined> {
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const hold = this.#repo.hold()
      let isReplacing = false
      try {
        await hold.takeTurn(this.#tag === undefined ? 'mfs' : `mfs/${this.#tag}`)
        const [store, directories] = [this.#store, this.#directories]
        const [base, defaults] = await Promise.all([retainedRoot(store, hold, {}), defaultsOf(this.#repo)])
        const failures: Failures = new Map()
        const root = await this.#storeEdits(calls, { store, base, defaults, directories }, hold, failures)
        isReplacing = true
        const ofContent = calls.find((call) => call.hold !== undefined)?.hold
        if (root === undefined || (await base.replace(root, ofContent ?? hold))) return failures
      } catch (error) {
        // After any other failure of `replace` the root may be the new one, and no edit may be applied twice.
        if (calls.length > 1 && (!isReplacing || hasCode(error, 'ERR_BROKEN_DAG'))) return undefined
        throw error
      } finally {
        hold.release()
      }
    }
    throw new OperationFailedError(
      `The root of ${this.#store.label} was set by others ${MAX_ATTEMPTS} times during one edit, which has changed nothing. Try again.`,
    )
  }

  /** Resolves to the new root, whose blocks are stored, unless there is nothing to commit. */
  async #storeEdits(calls: Call[], basis: Basis, hold: Hold, failures: Failures): Promise<CID | undefined> {
    for (;;) {
      const draft = await Draft.on(this.#repo, basis)
      try {
        if (!(await applyAll(calls, draft, failures))) continue
        const hasEdits = calls.some((call) => !call.isCheck && !failures.has(call))
        if (!hasEdits || (draft.changes === 0 && basis.base.cid === undefined)) return undefined
        const { cid } = await draft.save()
        await this.#repo.blocks.putAll(draft.blocks.staged, { hold })
        return cid
      } finally {
        await draft.end()
      }
    }
  }
}

/** Resolves to `false` if an edit has failed halfway, so that the others need a new draft. */
async function applyAll(calls: Call[], draft: Draft, failures: Failures): Promise<boolean> {
  for (const call of calls) {
    if (failures.has(call)) continue
    const before = draft.changes
    try {
      throwIfAborted(call.signal)
      await call.edit(draft)
    } catch (error) {
      failures.set(call, error)
      if (draft.changes !== before) return false
    }
  }
  return true
}
