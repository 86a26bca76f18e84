import type { Repo } from '@stowage/repo'

/** A store in `datastore_spec`. One that holds everything may have no mountpoint. */
type Store = { type?: string; path?: string; mountpoint?: string }
export type Spec = Store & { mounts?: Store[] }

/** Only for remarks and advice. If it cannot be read, the command's own work says why. */
export const specOf = (repo: Repo): Promise<Spec> => repo.spec.get().catch(() => ({}))

export const storesOf = (spec: Spec): Store[] => spec.mounts ?? [spec]

export const isPacked = async (repo: Repo): Promise<boolean> =>
  storesOf(await specOf(repo)).some(({ type }) => type === 'pack')
