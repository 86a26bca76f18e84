import { Key } from '@stowage/interface-datastore'
import { InvalidArgumentError } from 'commander'
import { base58btc } from 'multiformats/bases/base58'
import type { MultibaseEncoder } from 'multiformats/bases/interface'
import { bases } from 'multiformats/basics'
import type { CID } from 'multiformats/cid'

/** A multibase by its name or its prefix, as Kubo's --cid-base takes it. */
export function cidBase(text: string): MultibaseEncoder<string> {
  const base = Object.values(bases).find(({ name, prefix }) => text === name || text === prefix)
  if (base !== undefined && base.name !== 'identity') return base
  throw new InvalidArgumentError('Expected a multibase such as base32, base36 or base58btc.')
}

/** As `String(cid)`, whose cache and general encoder take longer than all else in a long list. */
export function cidText({ version, bytes }: CID): string {
  return version === 0
    ? base58btc.baseEncode(bytes)
    : `b${Key.fromBinary(bytes).toString('latin1').slice(1).toLowerCase()}`
}
