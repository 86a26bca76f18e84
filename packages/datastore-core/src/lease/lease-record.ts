import { parseJson } from '../text/json.js'

/** What a holder stores under the lock's key, as JSON. */
export interface LeaseRecord {
  /** Random, and new each time the lock is taken. */
  id: string
  holder: string
  /** Milliseconds that the holder allows itself after each renewal. */
  ttl: number
  /** By the holder's clock, in milliseconds since 1970. */
  expires: number
  /** Makes every renewal a different record, whatever the clock does. */
  renewals: number
}

export function encodeLease(record: LeaseRecord): Uint8Array {
  return new TextEncoder().encode(JSON.stringify(record))
}

/** `undefined` for bytes that are not a lease. */
export function decodeLease(bytes: Uint8Array): LeaseRecord | undefined {
  try {
    const record = parseJson(new TextDecoder().decode(bytes), 'The record of the lease') as LeaseRecord
    return typeof record.id === 'string' && record.ttl > 0 && record.expires > 0 ? record : undefined
  } catch {
    return undefined
  }
}
