import { quote } from '@stowage/datastore-core/internal'
import { isServedCar } from './car-request.js'
import { Refusal } from './refusal.js'
import type { Target } from './target.js'
import { encodedPath } from './url-text.js'

/** By the value of the query parameter `format`. */
export const MEDIA_TYPES = {
  raw: 'application/vnd.ipld.raw',
  car: 'application/vnd.ipld.car',
  tar: 'application/x-tar',
  json: 'application/json',
  cbor: 'application/cbor',
  'dag-json': 'application/vnd.ipld.dag-json',
  'dag-cbor': 'application/vnd.ipld.dag-cbor',
  'ipns-record': 'application/vnd.ipfs.ipns-record',
} as const
export type Format = keyof typeof MEDIA_TYPES

const FORMATS = Object.keys(MEDIA_TYPES) as Format[]

export interface Wanted {
  /** Absent if the block's codec decides. */
  format: Format | undefined
  /** Of the media type, such as a CAR's `dups`. */
  parameters: Map<string, string>
}

/** The query parameter `format` outranks `Accept`. One that is unknown is passed over, since it may be meant for a stored page. */
export function wantedBy(accept: string, query: URLSearchParams): Wanted {
  const named = FORMATS.find((format) => format === query.get('format'))
  const accepted = accept.includes('application/') ? acceptedIn(accept) : []
  const fitting = accepted.filter(({ format }) => format !== undefined && format === (named ?? format))
  const best =
    fitting.find(({ format, parameters }) => format !== 'car' || isServedCar(parameters)) ?? fitting[0]
  const format = named ?? best?.format
  const unknown = accepted.find(({ type }) => /^application\/vnd\.ip(ld|fs)/.test(type))
  if (format === undefined && unknown !== undefined)
    throw new Refusal(
      400,
      `The format ${quote(unknown.type)} is not served. Ask for ${MEDIA_TYPES.raw} or ${MEDIA_TYPES.car}.`,
    )
  return { format, parameters: best?.parameters ?? new Map() }
}

/** The best first. */
function acceptedIn(accept: string): Array<Wanted & { type: string }> {
  return accept
    .toLowerCase()
    .split(',')
    .map((range) => {
      const [type = '', ...pairs] = range.split(';').map((part) => part.trim())
      const parameters = new Map(
        pairs.map((pair) => pair.replaceAll('"', '').split('=', 2) as [string, string]),
      )
      const weight = Number(parameters.get('q') ?? 1)
      parameters.delete('q')
      return { type, format: FORMATS.find((format) => MEDIA_TYPES[format] === type), parameters, weight }
    })
    .filter(({ weight }) => weight > 0)
    .sort((a, b) => b.weight - a.weight)
}

/** The URL that gives the same response without `Accept`. */
export function locationOf(
  { base, names }: Target,
  url: URL,
  format: Format,
  parameters: Wanted['parameters'],
): string {
  const query = new URLSearchParams(url.search)
  query.set('format', format)
  for (const [name, value = ''] of parameters)
    if (!query.has(`${format}-${name}`)) query.set(`${format}-${name}`, value)
  query.sort()
  return `${base}${encodedPath(names)}${url.pathname.endsWith('/') ? '/' : ''}?${query}`
}
