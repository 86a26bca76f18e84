// The filters and the pages of the Pinning Service API's listing.
import { parseJson, quote } from '@stowage/datastore-core/internal'
import { badRequest, type Parameters, timeOf } from '@stowage/http/internal'
import { checkMetadata, cidOf, type PinRequest } from '../state/pin.js'
import { listIn } from './options.js'

const [MAX_CIDS, MAX_LIMIT] = [10, 1000]
/** The most results of a page that goes past its limit to finish a millisecond. */
const MAX_RESULTS = 10_000
const PHASES = ['queued', 'pinning', 'pinned', 'failed']
const LISTS = ['cid', 'status']
const FILTERS = [...LISTS, 'name', 'match', 'before', 'after', 'limit', 'meta']
/** How the official JavaScript client sends `meta`. */
const META_FIELD = /^meta\[(.*)\]$/s
const MATCHES = new Map<string, (name: string, wanted: string) => boolean>([
  ['exact', (name, wanted) => name === wanted],
  ['iexact', (name, wanted) => name.toLowerCase() === wanted.toLowerCase()],
  ['partial', (name, wanted) => name.includes(wanted)],
  ['ipartial', (name, wanted) => name.toLowerCase().includes(wanted.toLowerCase())],
])

export interface Search {
  /** Empty for any CID. */
  cids: string[]
  phases: string[]
  limit: number
  isWanted(request: PinRequest): boolean
}

/** Clients delete what they have listed, so a filter that cannot be applied is refused. */
export function searchIn(given: Parameters): Search {
  for (const name of new Set(given.names)) {
    if (!FILTERS.includes(name) && !META_FIELD.test(name))
      throw badRequest(`There is no filter ${quote(name)}. Use ${FILTERS.join(', ')}.`)
    if (LISTS.includes(name) ? listIn(given, name).length === 0 : given.all(name).length > 1)
      throw badRequest(`Give ${quote(name)} once, with a value, or leave it out.`)
  }
  const [cids, phases] = [listIn(given, 'cid'), listIn(given, 'status')]
  const unknown = phases.find((phase) => !PHASES.includes(phase))
  if (unknown !== undefined) throw badRequest(`${quote(unknown)} is not a status. Use ${PHASES.join(', ')}.`)
  if (cids.length > MAX_CIDS) throw badRequest(`cid takes up to ${MAX_CIDS} CIDs.`)
  const [name, match] = [given.text('name'), MATCHES.get(given.text('match') ?? 'exact')]
  if (match === undefined) throw badRequest(`match is one of ${[...MATCHES.keys()].join(', ')}.`)
  const [before, after, meta] = [boundIn(given, 'before'), boundIn(given, 'after'), metaIn(given)]
  return {
    cids: [...new Set(cids.map(cidOf))],
    phases: phases.length > 0 ? phases : ['pinned'],
    limit: given.integer('limit', 1, MAX_LIMIT) ?? 10,
    isWanted: (request) =>
      (name === undefined || match(request.name ?? '', name)) &&
      (before === undefined || request.created < before) &&
      (after === undefined || request.created > after) &&
      meta.every(([key, value]) => request.meta?.[key] === value),
  }
}

export function parsed(what: string, text: string): unknown {
  try {
    return parseJson(text, 'The JSON of the request')
  } catch {
    throw badRequest(`${what} is not JSON.`)
  }
}

function metaIn(given: Parameters): Array<[key: string, value: string]> {
  const fields = Object.entries(checkMetadata(parsed('meta', given.text('meta') ?? '{}')))
  for (const name of given.names) {
    const key = META_FIELD.exec(name)?.[1]
    if (key !== undefined) fields.push([key, given.text(name) as string])
  }
  return fields
}

/** A time in the form of `created`, in which later ones sort later. */
function boundIn(given: Parameters, name: string): string | undefined {
  const text = given.text(name)
  if (text === undefined) return undefined
  const fraction = (/\.(\d+)/.exec(text)?.[1] ?? '').padEnd(9, '0').slice(0, 9)
  return timeOf(name, text)
    .toJSON()
    .replace(/\d{3}Z$/, `${fraction}Z`)
}

/**
 * Counts all, and keeps the newest. A client asks for the next page by the time of the last result, and may keep only
 * its milliseconds. So a page never ends within a millisecond, even if that takes it past the limit.
 */
export async function pageOf<T extends { request: PinRequest }>(
  found: AsyncIterable<T>,
  limit: number,
): Promise<{ count: number; results: T[] }> {
  const millisecondOf = (item: T | undefined): string | undefined => item?.request.created.slice(0, 23)
  const results: T[] = []
  let [count, trimsAt] = [0, MAX_LIMIT]
  const trim = (): void => {
    results.sort((a, b) => (a.request.created < b.request.created ? 1 : -1))
    const last = millisecondOf(results[limit - 1])
    if (last !== undefined)
      results.length = Math.min(
        MAX_RESULTS,
        results.findLastIndex((item) => millisecondOf(item) === last) + 1,
      )
    trimsAt = results.length + MAX_LIMIT
  }
  for await (const item of found) {
    count++
    if (results.push(item) > trimsAt) trim()
  }
  trim()
  return { count, results }
}
