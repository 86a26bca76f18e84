import type { ClusterClient } from '@stowage/cluster/internal'
import { printable } from '@stowage/datastore-core/internal'
import type { Command } from 'commander'
import type { Session } from '../../session.js'

/** Runs a command's work with a client of the peer that `--api` names. */
export type Remote = (work: (client: ClusterClient) => Promise<void>) => Promise<void>

export function remoteOf(cluster: Command, { signal }: Session): Remote {
  cluster.option('--api <address>', "the peer's REST API (default: STOWAGE_API, or else 127.0.0.1:9094)")
  cluster.option(
    '--cacert <file>',
    "the authority of the peer's certificate, in PEM (default: STOWAGE_CACERT)",
  )
  return async (work) => {
    const { ClusterClient } = await import('@stowage/cluster/internal')
    const { STOWAGE_API, STOWAGE_TOKEN, STOWAGE_CACERT } = process.env
    const { api = STOWAGE_API || '9094', cacert = STOWAGE_CACERT || undefined } = cluster.opts()
    const ca =
      cacert === undefined ? undefined : (await import('@stowage/http/internal')).readAuthority(cacert)
    const client = new ClusterClient(api, STOWAGE_TOKEN || undefined, signal, ca)
    try {
      await work(client)
    } finally {
      client.close()
    }
  }
}

/** Each column but the last is as wide as its widest cell. */
export function table(cells: string[][]): string[] {
  const rows = cells.map((row) => row.map(printable))
  const widthOf = (column: number): number => Math.max(...rows.map((row) => row[column]?.length ?? 0))
  const widths = rows[0]?.map((_, column) => widthOf(column)) ?? []
  return rows.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column] ?? 0))
      .join('  ')
      .trimEnd(),
  )
}
