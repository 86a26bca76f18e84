import { BrokenDagError } from '@stowage/dag'
import type { Step, WalkItem } from '@stowage/dag/internal'
import { ByteMap, Visits } from '@stowage/dag/internal'
import { pagesOf, withAdvice } from '@stowage/datastore-core/internal'
import type { AbortOptions, Datastore } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { Generation } from '../generation/generation.js'
import type { LookOptions } from '../pins/pinned-blocks.js'
import { hasKeys } from '../pins/root-keys.js'
import { type Roots, walkRoots } from '../pins/root-walk.js'
import { describeRoot, isProxy } from '../pins/tag-format.js'
import type { Opening } from '../resources/opening.js'
import type { RepoResources } from '../resources/repo-resources.js'
import { setAsideKeyOf } from '../resources/set-aside-key.js'
import type { StoredDag } from '../stores/stored-dag.js'
import type { GcBarrier } from './gc-barrier.js'
import type { RootKind, RootRecords, RootSource } from './root-sources.js'
import { ROOT_SOURCES, rootsOf } from './root-sources.js'

/** What deciding takes. */
export interface Evidence extends Opening, RootRecords {
  /** The store of blocks, behind the quota. */
  readonly blocks: Datastore
  readonly dag: StoredDag
  readonly barrier: GcBarrier
  readonly generation: Generation
  readonly resources: Pick<RepoResources, 'isSetAside'>
  /** Rejects if the datastore is damaged. Unless `again` is set, once is enough for an opening. */
  checkDatastore(options: AbortOptions, again?: boolean): Promise<void>
  removeLapsedPins(options: AbortOptions): Promise<void>
}

export interface Question extends LookOptions {
  /** The multihashes to ask about. Without it, every root's DAG is read, and the answer has all of their blocks. */
  among?: ByteMap | undefined
  ignores?: readonly RootKind[] | undefined
  onMarked?: ((count: number) => void) | undefined
  /** Those of an earlier question without `among`. Only what has come since is then read. */
  visits?: Visits | undefined
}

/** A walk whose result can be used again while its roots are the same, and no block that it lacked has come. */
interface Walked {
  roots: string
  blocks: ByteMap
  /** The blocks with links that it could not find. */
  missing: WalkItem[]
}

const UNPIN_HELIA = {
  kind: 'unpinHelia',
  text: "pins.rm(cid, { helia: true }) removes Helia's pin.",
} as const

const itemOf = ({ cid, root, depth }: WalkItem): WalkItem => ({ cid, root, depth })

/** The one place that decides which blocks the roots keep. Holds and writes in flight are the barrier's. */
export class KeptBlocks {
  readonly #repo: Evidence
  /** Helia asks about a few blocks at a time, and MFS and partial tags have no index. */
  readonly #lastWalks = new Map<RootKind, WeakRef<Walked>>()

  constructor(repo: Evidence) {
    this.#repo = repo
  }

  /**
   * The multihashes that are kept. With `among`, each one's value is the position in `ROOT_SOURCES` of what keeps it.
   * Rejects if damage or a lost datastore could hide any.
   */
  async find({
    among,
    ignores = [],
    onMarked,
    signal,
    maxAge,
    visits = new Visits(),
  }: Question): Promise<ByteMap> {
    const sources = ROOT_SOURCES.filter(({ kind }) => !ignores.includes(kind))
    if (among !== undefined) return await this.#findAmong(among, sources, { signal }, maxAge)
    await this.#assertRootsKnown({ signal })
    await this.#repo.removeLapsedPins({ signal })
    const markAll = async (): Promise<ByteMap> => {
      for (const source of sources)
        await this.#mark(source, rootsOf(source, this.#repo, { signal }), visits, { signal, onMarked })
      return visits.blocks
    }
    return await this.#repo.barrier.walking('mark', markAll())
  }

  async #findAmong(
    among: ByteMap,
    sources: RootSource[],
    options: AbortOptions,
    maxAge?: number,
  ): Promise<ByteMap> {
    const repo = this.#repo
    const kept = new ByteMap()
    await repo.removeLapsedPins(options)
    // Every kind of pin is asked before MFS. Helia's notes go first, since they need nothing loaded.
    const [indexed, others] = [
      sources.filter(({ lookUp }) => lookUp),
      sources.filter(({ lookUp }) => !lookUp),
    ]
    for (const source of [...indexed.reverse(), ...others]) {
      if (kept.size === among.size) return kept
      const walked = source.lookUp
        ? undefined
        : await repo.barrier.walking('mark', this.#blocksOf(source, options))
      for await (const page of pagesOf(among.keys())) {
        const open = page.filter((multihash) => !kept.has(multihash))
        const answers = await source.lookUp?.(repo, open, { ...options, maxAge })
        for (const [at, multihash] of open.entries())
          if (answers?.[at] ?? walked?.has(multihash)) kept.set(multihash, ROOT_SOURCES.indexOf(source))
      }
    }
    if (kept.size < among.size) await this.#assertRootsKnown(options)
    return kept
  }

  async #assertRootsKnown(options: AbortOptions): Promise<void> {
    await this.#repo.checkDatastore(options)
    await this.#repo.generation.assertCurrent(options)
  }

  async #blocksOf(source: RootSource, options: AbortOptions): Promise<ByteMap> {
    const visits = new Visits()
    const current = rootsOf(source, this.#repo, options)
    if (!source.isPartial) return await this.#mark(source, current, visits, options).then(() => visits.blocks)

    const items: WalkItem[] = []
    for await (const page of current.list()) items.push(...page)
    const roots = String(items.map(({ cid }) => cid))
    const last = this.#lastWalks.get(source.kind)?.deref()
    if (last?.roots === roots) {
      const seen = new Visits()
      const list = (): WalkItem[][] => [last.missing.map(itemOf)]
      const stillMissing = await this.#mark(source, { ...current, list }, seen, options)
      if (stillMissing.length === seen.blocks.size) return last.blocks
    }
    let walked: CID[] = []
    async function* list(): AsyncGenerator<WalkItem[]> {
      walked = []
      for await (const page of current.list()) {
        walked.push(...page.map(({ cid }) => cid))
        yield page
      }
    }
    const missing = await this.#mark(source, { ...current, list }, visits, options)
    this.#lastWalks.set(source.kind, new WeakRef({ roots: String(walked), blocks: visits.blocks, missing }))
    return visits.blocks
  }

  /** Adds the blocks of some roots to `visits`. Resolves to the blocks that a partial source lacks. */
  async #mark(
    source: RootSource,
    roots: Roots,
    visits: Visits,
    { signal, onMarked }: Question,
  ): Promise<WalkItem[]> {
    const repo = this.#repo
    const missing: WalkItem[] = []
    for await (const steps of walkRoots(repo, roots, { signal, visits, checksLeaves: !source.isPartial })) {
      repo.assertOpen()
      for (const step of steps) {
        if (step.fault === undefined) continue
        missing.push(step)
        const { name, removal, isHelias } = isProxy(step.root)
          ? await describeRoot(repo.datastore, step.root)
          : { ...source, name: `${source.noun} ${step.root}`, isHelias: source.kind === 'helia-pin' }
        const advice = await this.#adviceOn({ ...source, removal }, step, { signal })
        if (advice === undefined) continue
        throw withAdvice(
          new BrokenDagError(
            `${repo.readOnly ? 'Cannot tell the garbage in' : 'No block was removed from'} repo ${repo.path}, because of ${name}`,
            step,
            advice,
          ),
          ...(isHelias ? [UNPIN_HELIA] : []),
          { kind: 'verify', text: 'verify() lists all damage.' },
        )
      }
      onMarked?.(visits.blocks.size)
    }
    return missing
  }

  /** The way on from a fault, or `undefined` if it is only a block that a partial source has never had. */
  async #adviceOn(
    { kind, isPartial, removal }: RootSource,
    step: Step,
    options: AbortOptions,
  ): Promise<string | undefined> {
    const mending = removal === 'the tag' ? ' move the tag to a DAG without it,' : ''
    const isMfsRoot = kind === 'mfs' && step.cid === step.root
    const advice = isMfsRoot
      ? 'Put that block again, or set another root (stowage files chroot).'
      : `Put that block again,${mending} or remove ${removal}.`
    if (step.fault?.problem !== 'missing') return advice
    if (!(await hasKeys(this.#repo.blocks)))
      return `The repo has no blocks at all. If they are on a disk that is not mounted, or in an application's own store, change nothing here. Otherwise: ${advice}`
    if (!isPartial || isMfsRoot) return advice
    const key = setAsideKeyOf(step.cid)
    if (!(await this.#repo.resources.isSetAside(key, options))) return undefined
    return `It was set aside, and may have had links. ${advice} To give up what it led to, delete damaged${key}.`
  }
}

export function multihashesOf(cids: readonly CID[]): ByteMap {
  const multihashes = new ByteMap(cids.length)
  for (const cid of cids) multihashes.set(cid.multihash.bytes)
  return multihashes
}
