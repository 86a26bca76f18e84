import type { BlockFormats } from '@stowage/dag'
import type { DagTable } from './dag-table.js'
import type { Format } from './exchange.js'

/** One more request is taken to cost as much as receiving so many bytes for nothing. */
const REQUEST_COST = 16 * 1024

export interface PlannedRequest {
  entry: number
  format: Format
}

/**
 * The cheapest requests for some missing blocks. A CAR of an ancestor takes one request, but repeats what is present
 * beneath that ancestor. A missing block is never asked for as a CAR of its own: only its links show how much of its DAG is missing.
 */
export function plan(
  table: DagTable,
  missing: number[],
  formats: BlockFormats,
  mayHaveCar: (entry: number) => boolean,
): PlannedRequest[] {
  /** By ancestor: the cost of the missing blocks beneath it, without a CAR of its own. */
  const costs = new Map<number, number>()
  const charge = (entry: number, cost: number): void => {
    const before = costs.get(entry)
    if (before !== undefined) costs.set(entry, before + cost)
  }
  for (const entry of missing) {
    const parent = table.parentOf(entry)
    if (!costs.has(parent)) for (const at of table.lineOf(parent)) costs.set(at, costs.get(at) ?? 0)
    // A block with links needs another request for what they lead to.
    charge(parent, REQUEST_COST * (formats.isLeaf(table.cidOf(entry)) ? 1 : 2))
  }

  const downwards = [...costs.keys()].sort((a, b) => a - b)
  const inCar = new Set<number>()
  for (const entry of downwards.toReversed()) {
    const apart = costs.get(entry) as number
    const together = mayHaveCar(entry) ? REQUEST_COST + table.presentBytesOf(entry) : Infinity
    if (together < apart) inCar.add(entry)
    charge(table.parentOf(entry), Math.min(apart, together))
  }

  const requests: PlannedRequest[] = []
  const isCovered = (entry: number): boolean => inCar.has(table.parentOf(entry))
  for (const entry of downwards) {
    if (isCovered(entry)) inCar.add(entry)
    else if (inCar.has(entry)) requests.push({ entry, format: 'car' })
  }
  for (const entry of missing) if (!isCovered(entry)) requests.push({ entry, format: 'raw' })
  return requests
}
