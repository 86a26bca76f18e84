import { setTimeout as sleep } from 'node:timers/promises'
import { BrokenDagError } from '@stowage/dag'
import { ByteMap, type Step } from '@stowage/dag/internal'
import { abortable, withAdvice } from '@stowage/datastore-core/internal'
import type { AbortOptions, Datastore } from '@stowage/interface-datastore'
import { describeRoot, isProxy } from '../pins/tag-format.js'
import type { RepoResources } from '../resources/repo-resources.js'
import { setAsideKeyOf } from '../resources/set-aside-key.js'
import type { RootSource } from '../retention/root-sources.js'
import { type BlockGraph, State } from './block-graph.js'

/** Kubo collects by the MFS root in its memory, and stores that root up to three seconds later. */
const KUBO_LAG = 3500
const PAUSE = 500

/**
 * Tells a block that GC has taken since its root moved on from one that the source really lacks. The latter is missing both
 * before and after a moment that needs it.
 */
export class MissingBlocks {
  readonly #source: RepoResources
  readonly #graph: BlockGraph
  readonly #lag: number
  /** By multihash: since when a block has been missing, in the last moment's walk and in this one's. */
  #earlier = new ByteMap()
  #present = new ByteMap()
  #moment = 0
  #outcome: 'whole' | 'outdated' | 'undecided' = 'whole'

  constructor(source: RepoResources, graph: BlockGraph, mayBeKubos: boolean) {
    this.#source = source
    this.#graph = graph
    this.#lag = mayBeKubos ? KUBO_LAG : 0
  }

  /** Whether this moment's roots have all the blocks that they can have. */
  get areSettled(): boolean {
    return this.#outcome === 'whole'
  }

  async beforeMoment({ signal }: AbortOptions): Promise<void> {
    if (this.#outcome === 'undecided') await abortable(sleep(PAUSE), signal)
    ;[this.#earlier, this.#present] = [this.#present, new ByteMap()]
    this.#outcome = 'whole'
    this.#moment = performance.now()
  }

  /** Rejects if the fault is damage. `datastore` is the moment's. */
  async note(step: Step, roots: RootSource, datastore: Datastore, options: AbortOptions): Promise<void> {
    const { cid, root, fault } = step
    if (fault?.problem === 'missing') {
      const { bytes } = cid.multihash
      const since = this.#present.getOrSet(bytes, this.#earlier.get(bytes) ?? performance.now())
      const mayLack = roots.isPartial && !(roots.kind === 'mfs' && cid.equals(root))
      const wasGap = mayLack && this.#graph.stateOf(this.#graph.add(bytes)) === State.gap
      if (!wasGap && since + this.#lag > this.#moment) {
        if (this.#outcome !== 'outdated') this.#outcome = since < this.#moment ? 'undecided' : 'outdated'
        return
      }
      if (mayLack && !(await this.#source.isSetAside(setAsideKeyOf(cid), options))) return
    }
    const { name, removal } = isProxy(root)
      ? await describeRoot(datastore, root)
      : { name: `${roots.noun} ${root}`, removal: roots.removal }
    throw withAdvice(
      new BrokenDagError(
        `Cannot back up repo ${this.#source.files.repoPath}, because of ${name}`,
        step,
        `An earlier backup stays as it was. Put that block again, or remove ${removal}.`,
      ),
      { kind: 'verify', text: 'verify() lists all damage.' },
    )
  }
}
