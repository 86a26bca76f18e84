import {
  InvalidParametersError,
  type KeyOrder,
  type KeyQuery,
  type Pair,
  type Query,
  type QueryOf,
} from '@stowage/interface-datastore'
import type { Entry, Scan } from '../base/store-types.js'
import { checkFields } from '../checks/options.js'
import { type Bounds, boundsOf, SELECTOR_FIELDS } from './bounds.js'

const QUERY_FIELDS = [...SELECTOR_FIELDS, 'filters', 'orders', 'offset', 'limit', 'keysOnly']

/** A checked query, in one form for pairs and for keys. */
export interface Plan {
  bounds: Bounds
  filters: Array<(entry: Entry) => boolean>
  orders: Array<(a: Entry, b: Entry) => number>
  /** Set when the primary order is by key. Keys are unique, so the other orders never count. */
  keyOrder: Scan['order']
  offset: number
  limit: number
  /** When values are first needed: by filters or orders, only in the results, or not at all. */
  values: 'to select' | 'to yield' | 'never'
}

export function planPairs(query: Query): Plan {
  const plan = planOf<Pair>(query, (entry) => entry as Pair)
  const inspected = plan.filters.length > 0 || (plan.orders.length > 0 && plan.keyOrder === undefined)
  if (inspected) plan.values = 'to select'
  else if (!query.keysOnly) plan.values = 'to yield'
  return plan
}

export function planKeys(query: KeyQuery): Plan {
  return planOf(query, (entry) => entry.key)
}

function planOf<Item>(query: QueryOf<Item>, itemOf: (entry: Entry) => Item): Plan {
  checkFields('a query', query, QUERY_FIELDS)
  const filters = functions('filters', query.filters)
  const orders = functions('orders', query.orders)
  return {
    bounds: boundsOf(query),
    filters: filters.map((filter) => (entry) => settled(filter(itemOf(entry)))),
    orders: orders.map((order) => (a, b) => settled(order(itemOf(a), itemOf(b)))),
    keyOrder: (orders[0] as Partial<KeyOrder> | undefined)?.keyOrder,
    offset: count('offset', query.offset ?? 0),
    limit: query.limit === Infinity ? Infinity : count('limit', query.limit ?? Number.MAX_SAFE_INTEGER),
    values: 'never',
  }
}

/** A promise is truthy, so an async filter would select every key. */
function settled<Answer>(answer: Answer): Answer {
  if (!(answer instanceof Promise)) return answer
  answer.catch(() => {})
  throw new InvalidParametersError(
    'Filters and orders cannot be async. Do such checks in the loop over the results.',
  )
}

function functions<F>(field: string, given: readonly F[] | undefined): readonly F[] {
  const list = given ?? []
  if (Array.isArray(list) && list.every((item) => typeof item === 'function')) return list
  throw new InvalidParametersError(`A query's ${field} must be an array of functions.`)
}

function count(field: string, given: number): number {
  if (Number.isInteger(given) && given >= 0) return given >= Number.MAX_SAFE_INTEGER ? Infinity : given
  throw new InvalidParametersError(
    `A query's ${field} must be a whole number from 0 up, not ${String(given)}.`,
  )
}
