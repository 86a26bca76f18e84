import { PACK_CORRUPTION as CODE, withAdvice } from '@stowage/datastore-core/internal'

/** Damage to one record. `bytes` is what stands in the place of its value, for a caller that wants to keep that. */
export function damagedRecord(file: string, offset: number, problem: string, bytes: Uint8Array): Error {
  const error = Object.assign(new Error(`the record at byte ${offset} of ${file} ${problem}`), { code: CODE })
  return Object.defineProperty(error, 'bytes', { value: bytes })
}

/** Damage that leaves in doubt which keys the store has. */
export function damagedStore(problem: string): Error {
  return withAdvice(Object.assign(new Error(problem), { code: CODE }), 'Restore the store from a backup.', {
    kind: 'salvage',
    text: ", or call the repo's salvage() or PackDatastore.salvage(path), which can bring back deleted and older values.",
  })
}

export const isDamage = (error: unknown): boolean => (error as { code?: unknown } | undefined)?.code === CODE
