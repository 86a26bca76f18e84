import { unixfs } from '@stowage/unixfs'
import type { Command } from 'commander'
import type { Session } from '../../session.js'
import { catCommand, getCommand, type Reading } from '../read.js'
import type { Remote } from './remote.js'

export function readCommands(cluster: Command, session: Session, remote: Remote): void {
  const reading: Reading = (work) =>
    remote(async (client) => {
      const { remoteBlocks } = await import('@stowage/cluster/internal')
      await work(() => unixfs(remoteBlocks(client)))
    })
  for (const add of [catCommand, getCommand]) add(cluster, session, reading, 'stowage cluster')
}
