import { type Abilities, type AbortOptions, InvalidParametersError } from '@stowage/interface-datastore'
import type { StoreTraits } from '../base/store-types.js'
import { kindOf, toOptions } from './arguments.js'

/** Each option's `typeof`, or `any` for one that its owner checks. */
export type OptionTypes = Record<string, 'boolean' | 'number' | 'string' | 'function' | 'any'>

const ABILITIES: Record<keyof Abilities, 'boolean'> = {
  ordered: 'boolean',
  atomicBatch: 'boolean',
  diskUsage: 'boolean',
  check: 'boolean',
  scrub: 'boolean',
  collectGarbage: 'boolean',
  expiry: 'boolean',
  compareAndSwap: 'boolean',
  transactions: 'boolean',
  watch: 'boolean',
  quickCount: 'boolean',
  statEntry: 'boolean',
  writeProfile: 'boolean',
  storageFolders: 'boolean',
}

/** With the group that is filling, this keeps within the 2,048 items that a store may read ahead. */
const MAX_GROUPS_AT_ONCE = 7

/** A mistyped name is refused: ignoring `readonly` would write, and ignoring `prefx` would select every key. */
export function checkFields(what: string, given: unknown, known: readonly string[]): void {
  const isRecord =
    typeof given === 'object' && given !== null && !Array.isArray(given) && !('uint8Array' in given)
  if (!isRecord) {
    throw new InvalidParametersError(
      `Expected ${what} to be an object of { ${known.join(', ')} }, not ${kindOf(given)}.`,
    )
  }
  const unknown = Object.keys(given).find((field) => !known.includes(field))
  if (unknown !== undefined) {
    throw new InvalidParametersError(
      `There is no ${JSON.stringify(unknown)} in ${what}. Use ${known.join(', ')}.`,
    )
  }
}

export function checkOptions(what: string, given: object, types: OptionTypes): void {
  checkFields(what, given, Object.keys(types))
  for (const [name, value] of Object.entries(given)) {
    if (value === undefined || types[name] === 'any' || typeof value === types[name]) continue
    throw new InvalidParametersError(
      `Expected ${name} in ${what} to be a ${types[name]}, not ${kindOf(value)}.`,
    )
  }
}

/** Checks the options of a call that also takes a signal, and gives just that. */
export function checkCall(call: string, given: AbortOptions, types: OptionTypes = {}): AbortOptions {
  const options = toOptions(given)
  checkOptions(`the options of ${call}`, given, { ...types, signal: 'any' })
  return options
}

export function checkTraits(traits: StoreTraits): void {
  const types = {
    abilities: 'any',
    keyShape: 'any',
    label: 'string',
    needsOpen: 'boolean',
    readOnly: 'boolean',
    groupsAtOnce: 'number',
    maxGroupBytes: 'number',
  } as const
  checkOptions("a store's traits", traits, types)
  const { groupsAtOnce = 1 } = traits
  if (!Number.isInteger(groupsAtOnce) || groupsAtOnce < 1 || groupsAtOnce > MAX_GROUPS_AT_ONCE) {
    throw new InvalidParametersError(
      `groupsAtOnce is a whole number from 1 to ${MAX_GROUPS_AT_ONCE}, not ${groupsAtOnce}.`,
    )
  }
  checkOptions('abilities', traits.abilities ?? {}, ABILITIES)
  checkOptions('keyShape', traits.keyShape ?? {}, {
    minSegments: 'number',
    maxBytes: 'number',
    textOnly: 'boolean',
    partitioned: 'boolean',
  })
}
