import { quote } from '@stowage/datastore-core/internal'
import { InvalidParametersError, NotFoundError } from '@stowage/interface-datastore'
import type { RootAccess } from './root-files.js'

/** Kubo refuses a longer `api` file. */
const MAX_BYTES = 2047

/** The address at which the repo's holder serves its API. Kubo's command line looks for a daemon there. */
export interface RepoApiAddr {
  /** Rejects with `NotFoundError` when none is set. */
  get(): Promise<string>
  /** Takes a multiaddr or its text. Closing the repo removes it. */
  set(multiaddr: string | { toString(): string }): Promise<void>
  delete(): Promise<void>
}

export function repoApiAddr(root: RootAccess): RepoApiAddr {
  return {
    get: () =>
      root.read(async (files) => {
        const text = await files.text('api')
        if (text) return text
        throw new NotFoundError(
          `Repo ${files.repoPath} has no API address. Its holder sets one with apiAddr.set().`,
        )
      }),
    async set(multiaddr) {
      const text = String(multiaddr)
      if (
        !/^\/[a-z][a-z0-9-]*\/\P{C}*[^\p{C}\s]$/u.test(text) ||
        new TextEncoder().encode(text).length > MAX_BYTES
      ) {
        throw new InvalidParametersError(
          `${quote(text)} is not a multiaddr of up to ${MAX_BYTES} bytes, such as /ip4/127.0.0.1/tcp/5001.`,
        )
      }
      await root.write((files) => files.write('api', text))
    },
    delete: () => root.write((files) => files.delete('api')),
  }
}
