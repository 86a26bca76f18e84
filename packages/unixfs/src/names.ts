import { quote } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'

/** Whether a name stands for one entry within its directory, in a path and on disk. */
export function isPlainName(name: string): boolean {
  return typeof name === 'string' && !/^\.{0,2}$|[/\0]|\p{Surrogate}/u.test(name)
}

export function checkName(name: string): string {
  if (isPlainName(name)) return name
  throw new InvalidParametersError(
    `A name is text with no slash or NUL, and is not empty, "." or "..", unlike ${quote(name)}.`,
  )
}

export function namesIn(path: string): string[] {
  return path.split('/').filter((name) => name !== '' && name !== '.')
}

export const within = (path: string, name: string): string => (path === '' ? name : `${path}/${name}`)

const encoder = new TextEncoder()
export const bytesOf = (name: string): Uint8Array => encoder.encode(name)

/** In the order of their UTF-8, as dag-pb has its links. That differs from JavaScript's past U+D7FF. */
export function sortedByName<T extends { name: string }>(items: Iterable<T>): T[] {
  const lift = (unit: string): string =>
    String.fromCharCode(unit.charCodeAt(0) + (unit < '\ue000' ? 0x2000 : -0x800))
  return Array.from(items, (item) => ({ item, key: item.name.replace(/[\ud800-\uffff]/g, lift) }))
    .sort((a, b) => (a.key < b.key ? -1 : Number(a.key > b.key)))
    .map(({ item }) => item)
}
