import type { AbortOptions, Datastore, Key } from '@stowage/interface-datastore'
import { onEach } from '../async/concurrency.js'
import { internalsOf } from '../base/internals.js'
import { unlessAbsent } from '../checks/failure.js'

/** The values of some keys in any store, with `undefined` for those that are absent. */
export async function readMany(
  store: Datastore,
  keys: Key[],
  options: AbortOptions,
): Promise<Array<Uint8Array | undefined>> {
  const internals = internalsOf.get(store)
  if (internals !== undefined) return internals.readMany(keys, options)
  const values: Array<Uint8Array | undefined> = []
  // `getMany` ends at an absent key, so it is started again after each one.
  while (values.length < keys.length) {
    await unlessAbsent(async () => {
      for await (const { value } of store.getMany(keys.slice(values.length), options)) values.push(value)
    })
    if (values.length < keys.length) values.push(undefined)
  }
  return values
}

/** The same for their sizes, all asked for at once. */
export function sizeMany(
  store: Datastore,
  keys: Key[],
  options: AbortOptions,
): Promise<Array<number | undefined>> {
  return (
    internalsOf.get(store)?.sizeMany(keys, options) ??
    onEach(keys, (key) => unlessAbsent(() => store.getSize(key, options)))
  )
}

/** The size of one value, or `undefined`. Making the error for an absent key would cost more than looking for it. */
export function findSize(
  store: Datastore,
  key: Key,
  options: AbortOptions | undefined,
): Promise<number | undefined> {
  return internalsOf.get(store)?.findSize(key, options) ?? unlessAbsent(() => store.getSize(key, options))
}
