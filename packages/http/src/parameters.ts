import { beginsWithRealDay, quote } from '@stowage/datastore-core/internal'
import type { FastifyRequest } from 'fastify'
import { badRequest } from './failures.js'

/** Percent-encoded text as bytes, which need not be UTF-8. */
export function bytesOf(encoded: string): Buffer {
  if (/%(?![0-9a-f]{2})/i.test(encoded))
    throw badRequest(`${quote(encoded)} has a bare %. Write that as %25.`)
  return Buffer.from(
    encoded.replace(/%(..)/g, (_, hex) => String.fromCharCode(Number.parseInt(hex, 16))),
    'latin1',
  )
}

export function textOf(bytes: Uint8Array): string {
  try {
    return new TextDecoder('utf-8', { fatal: true, ignoreBOM: true }).decode(bytes)
  } catch {
    throw badRequest(`${quote(Buffer.from(bytes))} is not UTF-8.`)
  }
}

/** A parameter of the route, as it was sent. */
export const pathPart = (request: FastifyRequest, name: string): string =>
  (request.params as Record<string, string>)[name] ?? ''

export const pathText = (request: FastifyRequest, name: string): string =>
  textOf(bytesOf(pathPart(request, name)))

/** A request's query. */
export class Parameters {
  readonly #pairs: Array<[name: string, value: Buffer]>

  /** With `known`, any other parameter is refused: a mistyped name could turn a guarded write into a plain one. */
  constructor({ url }: { url: string }, known?: readonly string[]) {
    const query = url.includes('?') ? url.slice(url.indexOf('?') + 1).replaceAll('+', ' ') : ''
    this.#pairs = query
      .split('&')
      .filter((pair) => pair !== '')
      .map((pair) => {
        const [name = '', ...value] = pair.split('=')
        return [textOf(bytesOf(name)), bytesOf(value.join('='))]
      })
    const unknown = known && this.names.find((name) => !known.includes(name))
    if (unknown !== undefined)
      throw badRequest(
        `There is no parameter ${quote(unknown)} here. It takes ${known?.join(', ') || 'none'}.`,
      )
  }

  get names(): string[] {
    return this.#pairs.map(([name]) => name)
  }

  /** Gives each parameter that has a short name its long one. */
  withLongNames(longNames: Record<string, string>): this {
    for (const pair of this.#pairs)
      if (Object.hasOwn(longNames, pair[0])) pair[0] = longNames[pair[0]] as string
    return this
  }

  bytes(name: string): Buffer | undefined {
    return this.#pairs.findLast(([given]) => given === name)?.[1]
  }

  text(name: string): string | undefined {
    const bytes = this.bytes(name)
    return bytes && textOf(bytes)
  }

  all(name: string): string[] {
    return this.#pairs.filter(([given]) => given === name).map(([, value]) => textOf(value))
  }

  integer(name: string, min = 0, max = Number.MAX_SAFE_INTEGER): number | undefined {
    const text = this.text(name)
    return text === undefined ? undefined : integerOf(name, text, min, max)
  }

  /** A name alone means `true`. Go's spellings are taken too, as Kubo takes them. */
  flag(name: string): boolean | undefined {
    const text = this.text(name)
    if (text === undefined) return undefined
    if (/^(|1|t|true)$/i.test(text)) return true
    if (/^(0|f|false)$/i.test(text)) return false
    throw badRequest(`${name} is true or false, not ${quote(text)}.`)
  }
}

export function integerOf(name: string, text: string, min = 0, max = Number.MAX_SAFE_INTEGER): number {
  if (/^-?\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text)
  const upTo = max < Number.MAX_SAFE_INTEGER ? ` to ${max}` : ''
  throw badRequest(`${name} is a whole number from ${min}${upTo}, not ${quote(text)}.`)
}

/** Parses RFC 3339. The zone is required, so that the server's own zone never matters. */
export function timeOf(name: string, text: string): Date {
  // A plus that was not escaped has become a space.
  const date = new Date(text.replace(/ (?=\d\d:\d\d$)/, '+'))
  if (/^\d{4}-\d\d-\d\dT[\d:.]+(Z|[ +-]\d\d:\d\d)$/i.test(text) && beginsWithRealDay(text) && date.toJSON())
    return date
  throw badRequest(`${name} is a time such as 2030-01-31T12:00:00Z, not ${quote(text)}.`)
}
