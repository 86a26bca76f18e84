// What a cluster keeps in its shared store. Each value is JSON.

import { createHmac, randomBytes } from 'node:crypto'
import type { BaseDatastore } from '@stowage/datastore-core'
import { hasCode, parseJson, unlessMissing } from '@stowage/datastore-core/internal'
import { type AbortOptions, Key, OpenFailedError } from '@stowage/interface-datastore'

const FORMAT = 1
export const MAX_UNKNOWN_OUTCOMES = 2

export const CLUSTER = new Key('/cluster')
export const [PINS, PEERS, HEARTBEATS] = [new Key('/pins'), new Key('/peers'), new Key('/pulses')]

export const keyIn = (folder: Key, name: string): Key => folder.child(new Key(name))
export const encode = (record: unknown): Uint8Array => Buffer.from(JSON.stringify(record))
export const decode = <T>(bytes: Uint8Array): T =>
  parseJson(new TextDecoder().decode(bytes), 'A record of the cluster')

/**
 * Replaces a record by what `change` makes of it, and resolves to that. `change` can be called again, also with its
 * own result: a write of unknown outcome is settled by another on the same condition.
 */
export async function update<T>(
  store: BaseDatastore,
  key: Key,
  change: (current: T | undefined) => T | undefined,
  options: AbortOptions = {},
  read = (): Promise<Uint8Array | undefined> => unlessMissing(store.get(key, options)),
): Promise<T | undefined> {
  for (let unknown = 0; ; ) {
    const bytes = await read()
    const current = bytes && decode<T>(bytes)
    const next = change(current)
    if (next === current) return next
    const encoded = next === undefined ? null : encode(next)
    try {
      if (await store.compareAndSwap(key, bytes ?? null, encoded, options)) return next
    } catch (error) {
      if (!hasCode(error, 'ERR_UNKNOWN_OUTCOME') || ++unknown > MAX_UNKNOWN_OUTCOMES) throw error
    }
  }
}

/** Founds the cluster if the store is new, and resolves to its id. A peer with another secret is refused. */
export async function enterCluster(store: BaseDatastore, secret: string): Promise<string> {
  const checkOf = (id: string): string => createHmac('sha256', secret).update(`cluster ${id}`).digest('hex')
  const founded = (id = randomBytes(8).toString('hex')) => ({ format: FORMAT, id, check: checkOf(id) })
  type Record = ReturnType<typeof founded>
  const { format, id, check } = (await update<Record>(
    store,
    CLUSTER,
    (current) => current ?? founded(),
  )) as Record
  if (format !== FORMAT)
    throw new OpenFailedError('A later version of Stowage has made this cluster. Upgrade this peer.')
  if (check === checkOf(id)) return id
  throw new OpenFailedError(
    "This peer's secret is not that of the cluster. Copy it from another peer's config.",
  )
}
