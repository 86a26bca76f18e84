import type { IdJson, Move } from '@stowage/cluster/internal'
import type { Command } from 'commander'
import { define, plural, type Session } from '../../session.js'
import type { Remote } from './remote.js'

export function rebalanceCommand(cluster: Command, { output }: Session, remote: Remote): void {
  define(
    cluster,
    'rebalance',
    'Spread the pins over the peers again, as after one has joined. Pins stay on the peers that were named for them.',
    'stowage cluster rebalance --dry-run',
  )
    .option('-n, --dry-run', 'only show what would move')
    .action(({ dryRun }: { dryRun?: boolean }) =>
      remote(async (client) => {
        output.outlastsPipe = !dryRun
        const names = new Map<string, string>()
        for await (const { id, peername } of client.many<IdJson>('GET /peers')) names.set(id, peername)
        const named = (ids: string[]): string => ids.map((id) => names.get(id) ?? id).join(', ')
        let count = 0
        for await (const move of client.many<Move>('POST /allocations/rebalance', { 'dry-run': dryRun })) {
          count++
          await output.result(move, `${move.cid} from ${named(move.from)} to ${named(move.to)}`)
        }
        if (count === 0) output.note('No pin needs to move.')
        else if (dryRun) output.note(`Would move ${plural(count, 'pin')}.`)
        else
          output.note(
            `Moved ${plural(count, 'pin')}. The peers are copying now, and status shows how far they are.`,
          )
      }),
    )
}
