import { quote } from '@stowage/datastore-core/internal'
import { Refusal } from './refusal.js'

export interface CarRequest {
  scope: 'all' | 'entity' | 'block'
  /** The first and last byte of `entity-bytes`. A negative one counts from the end. */
  bytes: [number, number]
  order: 'dfs' | 'unk'
  dups: 'n' | 'y'
}

/** The parameters of the media type, each with its default first. */
const SERVED = { version: ['1'], order: ['dfs', 'unk'], dups: ['n', 'y'] } as const

export const isServedCar = (parameters: Map<string, string>): boolean =>
  Object.entries(SERVED).every(([name, values]) =>
    values.some((value) => value === (parameters.get(name) ?? value)),
  )

/** A query parameter outranks that of the media type. */
export function carRequestOf(query: URLSearchParams, parameters: Map<string, string>): CarRequest {
  const given = (name: string): string | undefined => query.get(`car-${name}`) || parameters.get(name)
  oneOf('The version of a CAR', given('version'), SERVED.version)
  const range = query.get('entity-bytes')
  return {
    scope: oneOf('dag-scope', query.get('dag-scope') ?? (range === null ? 'all' : 'entity'), [
      'all',
      'entity',
      'block',
    ]),
    bytes: range === null ? [0, Infinity] : bytesOf(range),
    order: oneOf('The order of a CAR', given('order'), SERVED.order),
    dups: oneOf('The dups of a CAR', given('dups'), SERVED.dups),
  }
}

/** The first that is allowed is the default. */
function oneOf<const T extends string>(what: string, value: string | undefined, allowed: readonly T[]): T {
  const found = allowed.find((one) => one === (value ?? one))
  if (found !== undefined) return found
  throw new Refusal(400, `${what} is ${allowed.join(' or ')}, not ${quote(value)}.`)
}

function bytesOf(range: string): [number, number] {
  const match = /^(-?\d{1,19}):(-?\d{1,19}|\*)$/.exec(range)
  const [first, last] = [Number(match?.[1]), match?.[2] === '*' ? Infinity : Number(match?.[2])]
  if (match !== null && (first <= last || first < 0 !== last < 0)) return [first, last]
  throw new Refusal(
    400,
    `entity-bytes is a first and a last byte, such as 0:99, 100:* or -100:*, not ${quote(range)}.`,
  )
}
