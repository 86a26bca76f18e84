import { byKey } from '@stowage/interface-datastore'
import type { Entry, Scan } from '../base/store-types.js'
import { type ReadValues, withValues } from '../bulk/with-values.js'
import { within } from './bounds.js'
import type { Plan } from './plan.js'

type Pages = AsyncIterable<Entry[]>

/** What the evaluator needs from a store. */
export interface QuerySource {
  /** Whether results come in key order when no order is asked for. */
  ordered: boolean
  canOrder(scan: Scan): boolean
  iterate(scan: Scan): Pages
  read: ReadValues
}

const MIN_SORT_BUFFER = 1024

/** The one query evaluator: selection, filters, orders, offset and limit, page by page, for every store. */
export async function* evaluate<Item>(
  plan: Plan,
  source: QuerySource,
  project: (entry: Entry) => Item,
): AsyncGenerator<Item[]> {
  const { bounds, filters, offset, limit } = plan
  if (limit === 0 || bounds.start >= bounds.end) return

  const scan: Scan = { ...bounds, keysOnly: plan.values === 'never' }
  const order = plan.keyOrder ?? (source.ordered && plan.orders.length === 0 ? 'ascending' : undefined)
  if (order !== undefined && source.canOrder(scan)) scan.order = order
  const mustSort = plan.orders.length > 0 && scan.order === undefined
  // A sort holds everything it sees, so values that it does not need are read after it.
  if (mustSort && plan.values === 'to yield') scan.keysOnly = true
  if (!mustSort && filters.length === 0 && limit !== Infinity) scan.limit = offset + limit

  let pages = keep(source.iterate(scan), (entry) => within(entry.key, bounds))
  if (plan.values === 'to select') pages = withValues(pages, source.read)
  if (filters.length > 0) pages = keep(pages, (entry) => filters.every((filter) => filter(entry)))
  if (mustSort) pages = sort(pages, plan.orders, offset + limit)
  if (offset > 0) pages = skip(pages, offset)
  if (plan.values === 'to yield') pages = withValues(pages, source.read, limit)

  let wanted = limit
  for await (const page of pages) {
    // Empty pages are passed on too: each is a point at which an abort or a close can end the query.
    yield (page.length > wanted ? page.slice(0, wanted) : page).map(project)
    wanted -= page.length
    if (wanted <= 0) return
  }
}

async function* keep(pages: Pages, test: (entry: Entry) => boolean): Pages {
  for await (const page of pages) yield page.filter(test)
}

async function* skip(pages: Pages, count: number): Pages {
  let left = count
  for await (const page of pages) {
    yield left > 0 ? page.slice(left) : page
    left -= page.length
  }
}

/** Sorts, holding about twice the `needed` first entries at most. */
async function* sort(pages: Pages, orders: Plan['orders'], needed: number): Pages {
  const compare = (a: Entry, b: Entry): number => {
    for (const order of orders) {
      const result = order(a, b)
      if (result) return result
    }
    return byKey(a, b)
  }
  let held: Entry[] = []
  for await (const page of pages) {
    for (const entry of page) held.push(entry)
    if (held.length >= Math.max(MIN_SORT_BUFFER, 2 * needed)) held = held.sort(compare).slice(0, needed)
    yield []
  }
  yield held.sort(compare)
}
