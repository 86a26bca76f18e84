import { BrokenDagError, type CidLike, type DagSize } from '@stowage/dag'
import { DagSizes, isInline, rootAt, toCid, Visits, type WalkItem } from '@stowage/dag/internal'
import { checkCall, kindOf, withAdvice } from '@stowage/datastore-core/internal'
import { type AbortOptions, InvalidParametersError, NotFoundError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { listPins, type Pin, type PinListing } from '../pins/list-pins.js'
import { walkRoots } from '../pins/root-walk.js'
import { isProxy } from '../pins/tag-format.js'
import type { Evidence } from '../retention/kept-blocks.js'
import { ROOT_SOURCES, rootsOf } from '../retention/root-sources.js'
import type { StoredStep, StoredWalkOptions } from '../stores/stored-dag.js'

export interface DagStat {
  /** In the order of the CIDs given. */
  dags: Array<DagSize & { cid: CID }>
  /** Of all the DAGs together. */
  blocks: number
  bytes: number
}

/** `incomplete` marks figures that leave something out, because a block is missing or cannot be used. */
export interface PinSizes {
  pins: Array<Pin & DagSize & { incomplete?: true }>
  /** What none of these pins keeps, but MFS or another kind of root does. */
  others: { blocks: number; bytes: number; incomplete?: true }
}

/** Notes the links and sizes of the blocks that walks meet. */
class Survey {
  readonly sizes = new DagSizes()
  readonly total = { blocks: 0, bytes: 0 }
  readonly options: StoredWalkOptions & { visits: Visits }
  firstFault: StoredStep | undefined

  constructor({ signal }: AbortOptions) {
    this.options = { signal, visits: new Visits(), onLinks: (cid, links) => this.sizes.noteLinks(cid, links) }
  }

  /** A block in its own CID, or in Kubo's filestore, takes no room. */
  async take(walk: AsyncIterable<StoredStep[]>, isPartial: boolean): Promise<void> {
    for await (const steps of walk) {
      for (const step of steps) {
        const { cid, fault, size } = step
        if (fault !== undefined && !(isPartial && fault.problem === 'missing')) {
          this.firstFault ??= step
          this.sizes.noteFault(cid)
        }
        if (size === undefined || isInline(cid) || !this.sizes.noteSize(cid, size)) continue
        this.total.blocks++
        this.total.bytes += size
      }
    }
  }
}

export async function dagStat(
  { dag, path }: Evidence,
  given: readonly CidLike[],
  options: AbortOptions = {},
): Promise<DagStat> {
  const survey = new Survey(checkCall('dagStat', options, {}))
  if (!Array.isArray(given))
    throw new InvalidParametersError(`dagStat takes a list of CIDs, not ${kindOf(given)}.`)
  const roots = given.map((cid) => rootAt(toCid(cid)))
  await survey.take(dag.walk([roots.map((root) => ({ ...root }))], survey.options), false)
  const step = survey.firstFault
  if (step?.fault?.problem === 'missing' && step.cid.equals(step.root))
    throw new NotFoundError(`There is no block ${step.cid} in repo ${path}.`)
  if (step !== undefined)
    throw withAdvice(new BrokenDagError(`Cannot measure ${step.root}`, step, ''), {
      kind: 'verify',
      text: 'verify() lists all damage.',
    })
  const { sizes } = await survey.sizes.measure(roots, [], options)
  return { dags: roots.map(({ cid }, at) => ({ cid, ...(sizes[at] as DagSize) })), ...survey.total }
}

/** A block is unique to a pin if no other root of any kind keeps it, so that it would go with the pin. */
export async function pinSizes(repo: Evidence & PinListing, given: AbortOptions = {}): Promise<PinSizes> {
  const options = checkCall('pins.sizes', given, {})
  const survey = new Survey(options)
  await repo.removeLapsedPins(options)
  const pins: Pin[] = []
  for await (const pin of listPins(repo, options)) pins.push(pin)

  const others: WalkItem[] = []
  const readAll = async (): Promise<void> => {
    for (const source of ROOT_SOURCES) {
      const roots = rootsOf(source, repo, options)
      await survey.take(walkRoots(repo, roots, survey.options), source.isPartial)
      for await (const page of roots.list())
        others.push(...page.filter(({ cid }) => source.kind !== 'pin' || isProxy(cid)))
    }
  }
  await repo.barrier.walking('mark', readAll())
  const roots = pins.map(({ cid, type }) => rootAt(cid, type === 'direct' ? 0 : Infinity))
  const { sizes, rest } = await survey.sizes.measure(roots, others, options)
  const measured: PinSizes['pins'] = []
  for (const [at, pin] of pins.entries()) {
    const size = sizes[at] as DagSize
    // A pin that was removed meanwhile may have lost blocks.
    if (!repo.readOnly || size.blocks > 0 || (await repo.pinReader.find(pin.cid, options)).length > 0)
      measured.push({ ...pin, ...size })
  }
  return { pins: measured, others: rest }
}
