import { binaryText, bytesOfText, isTextOfBytes, quote } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'

/** Whether a name stands for one entry within its directory, in a path and on disk. */
export function isPlainName(name: string): boolean {
  return typeof name === 'string' && !/^\.{0,2}$|[/\0]/.test(name) && isTextOfBytes(name)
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

/** A name with one character for each of its bytes. Most are so already, and need no buffer. */
export const binaryName = (name: string): string =>
  /[^ -~]/.test(name) ? binaryText(bytesOfText(name)) : name

/** In the order of their bytes, as dag-pb has its links. */
export function sortedByName<T extends { name: string }>(items: Iterable<T>): T[] {
  return Array.from(items, (item) => ({ item, key: binaryName(item.name) }))
    .sort((a, b) => (a.key < b.key ? -1 : Number(a.key > b.key)))
    .map(({ item }) => item)
}
