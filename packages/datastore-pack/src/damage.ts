import { withAdvice } from '@stowage/datastore-core/internal'

const CODE = 'PACK_CORRUPTION'

/** Damage to one record. `bytes` is what stands in the place of its value, for a caller that wants to keep that. */
export function damagedRecord(file: string, offset: number, problem: string, bytes: Uint8Array): Error {
  const error = Object.assign(new Error(`the record at byte ${offset} of ${file} ${problem}`), { code: CODE })
  return Object.defineProperty(error, 'bytes', { value: bytes })
}

/** Damage that leaves in doubt which keys the store has. */
export function damagedStore(problem: string): Error {
  return withAdvice(Object.assign(new Error(problem), { code: CODE }), {
    kind: 'salvage',
    text: 'To keep every block that can still be read, call salvage() on the repo, or PackDatastore.salvage(path).',
  })
}

export const isDamage = (error: unknown): boolean => (error as { code?: unknown } | undefined)?.code === CODE
