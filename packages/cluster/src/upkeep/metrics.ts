import { addCounter, addGauge, type Registry } from '@stowage/http/internal'
import type { Parts } from '../peer/parts.js'

type Figure<T> = [name: string, help: string, read: () => T]

/** A peer's figures for Prometheus. None of them reads the shared store. */
export function addClusterMetrics(
  registry: Registry,
  { roster, tracker, events, scrub, membership }: Parts,
): void {
  const lost = (): number => roster.staying.filter(({ id }) => roster.isSilent(id)).length
  const damaged = async (): Promise<number> => (await scrub.damaged.list()).length
  const scrubbedAt = (): number => (scrub.last?.endedAt ?? 0) / 1000
  const gauges: Array<Figure<number | Promise<number>>> = [
    [
      'healthy',
      '1 while the shared store and the storage answer this peer.',
      () => Number(membership.isHealthy),
    ],
    ['peers', 'Members of the cluster.', () => roster.staying.length],
    ['peers_running', 'Members with a current heartbeat.', () => roster.live.length],
    ['peers_lost', 'Members that have been silent for too long.', lost],
    ['pins_held', 'Pins in the storage of this peer.', () => tracker.counts.held],
    ['pins_unsettled', 'Pins that are queued, moving or failing here.', () => tracker.counts.unsettled],
    ['pins_below_minimum', 'Pins with too few peers. Only the leader counts them.', () => events.shortfall],
    ['pins_damaged', 'Pins in which the scrub has found damage that is not mended yet.', damaged],
    ['scrub_completed_timestamp_seconds', 'When the last pass of the scrub ended, or 0.', scrubbedAt],
    ['scrub_unchecked_pins', 'Pins that the last pass could not check.', () => scrub.last?.unchecked ?? 0],
  ]
  const { totals } = events
  const counters: Array<Figure<number>> = [
    ['peer_losses', 'Times that a peer was lost.', () => totals.lost],
    [
      'pins_reallocated',
      'Pins that this peer, as the leader, has given to others.',
      () => totals.reallocated,
    ],
    ['pins_mended', 'Copies here that were made whole again.', () => totals.mended],
    ['copy_failures', 'Failed attempts to make or mend a copy here.', () => totals['copy-failed']],
    ['scrub_damaged_pins', 'Pins in which the scrub has found damage.', () => totals.damaged],
    ['scrub_read_bytes', 'Bytes that the scrub has read.', () => scrub.bytesRead],
  ]
  for (const [name, help, read] of gauges) addGauge(registry, `cluster_${name}`, help, read)
  for (const [name, help, read] of counters) addCounter(registry, `cluster_${name}`, help, read)
}
