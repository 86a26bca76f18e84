// How stores tell damage, which only a repair ends, from a failure that may pass, such as EIO.

export const PACK_CORRUPTION = 'PACK_CORRUPTION'
const CODES: unknown[] = ['LEVEL_CORRUPTION', PACK_CORRUPTION]

type Damage = Error & { code?: unknown; bytes?: unknown }

/** The error, or the one of its causes, with which a store has reported damage to its files. */
export function storeDamageIn(error: unknown): Damage | undefined {
  for (let cause = error; cause instanceof Error; cause = cause.cause)
    if (CODES.includes((cause as Damage).code)) return cause
  return undefined
}

/** What stands in the place of a value, if a read failed for damage to that value alone. A put or a delete mends that. */
export function damagedValueIn(error: unknown): Uint8Array | undefined {
  const bytes = storeDamageIn(error)?.bytes
  return ArrayBuffer.isView(bytes) ? (bytes as Uint8Array) : undefined
}
