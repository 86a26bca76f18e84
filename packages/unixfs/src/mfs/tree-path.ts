import { quote } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'
import { checkDepth } from '../limits.js'
import { checkName, namesIn } from '../names.js'

/** `..` is refused, so that a name from an application's user cannot lead out of the directory meant for it. */
export function namesOf(path: string): string[] {
  if (typeof path !== 'string' || !path.startsWith('/'))
    throw new InvalidParametersError(
      `A path in a tree is text that begins with a slash, unlike ${quote(path)}.`,
    )
  const names = namesIn(path)
  if (names.includes('..'))
    throw new InvalidParametersError(`A path in a tree cannot have "..", as ${quote(path)} does.`)
  for (const name of names) checkName(name)
  checkDepth(names.length, () => `The path ${quote(path)}`)
  return names
}

/** Where `cp` or `mv` puts an entry. A path that ends with a slash is the directory to put it in, under its own name. */
export function destinationOf(path: string, ownName: string | undefined): string[] {
  const names = namesOf(path)
  if (path.endsWith('/') && ownName !== undefined) return namesOf(path + checkName(ownName))
  if (!path.endsWith('/') && names.length > 0) return names
  throw new InvalidParametersError(`The destination ${quote(path)} needs a name at its end.`)
}

export const isWithin = (names: string[], directory: string[]): boolean =>
  directory.every((name, at) => names[at] === name)
