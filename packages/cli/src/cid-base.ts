import { InvalidArgumentError } from 'commander'
import type { MultibaseEncoder } from 'multiformats/bases/interface'
import { bases } from 'multiformats/basics'

/** A multibase by its name or its prefix, as Kubo's --cid-base takes it. */
export function cidBase(text: string): MultibaseEncoder<string> {
  const base = Object.values(bases).find(({ name, prefix }) => text === name || text === prefix)
  if (base !== undefined && base.name !== 'identity') return base
  throw new InvalidArgumentError('Expected a multibase such as base32, base36 or base58btc.')
}
