import { addMetrics, HEALTH_TIMEOUT, type Listener, pathText } from '@stowage/http/internal'
import type { Operations } from '../operations/operations.js'
import type { Heartbeat, Member } from '../state/roster.js'
import { addClusterMetrics } from '../upkeep/metrics.js'

const NANOSECONDS_PER_MS = 1e6

const METRICS = new Map<string, (heartbeat: Heartbeat) => { value: number; weight: number }>([
  ['freespace', ({ freeSpace }) => ({ value: freeSpace, weight: freeSpace })],
  ['numpin', ({ pins }) => ({ value: pins, weight: -pins })],
  ['ping', () => ({ value: 0, weight: 0 })],
])

/** The peers' heartbeats as IPFS Cluster's metrics, and this peer's figures for Prometheus. */
export function monitorRoutes({ app }: Listener, { parts }: Operations): void {
  const { id: ownId, roster } = parts
  addClusterMetrics(addMetrics(app), parts)

  app.get('/monitor/metrics', async () => [...METRICS.keys()])
  app.get('/monitor/metrics/:name', async (request) => {
    const name = pathText(request, 'name')
    const read = METRICS.get(name)
    return (read === undefined ? [] : roster.live).map(({ id }) => {
      const heartbeat = roster.heartbeats.get(id) as Heartbeat
      const { value, weight } = read?.(heartbeat) ?? {}
      const times = {
        expire: heartbeat.lapsesAt * NANOSECONDS_PER_MS,
        received_at: heartbeat.sentAt * NANOSECONDS_PER_MS,
      }
      return { name, peer: id, value: String(value), valid: true, weight, partitionable: false, ...times }
    })
  })

  app.get('/health/alerts', async () =>
    roster.staying
      .filter(({ id }) => roster.isSilent(id))
      .map(({ id }) => ({
        ...{
          name: 'ping',
          peer: id,
          value: '',
          valid: false,
          weight: 0,
          partitionable: false,
          expire: 0,
          received_at: 0,
        },
        triggered_at: new Date().toJSON(),
      })),
  )
  app.get('/health/graph', async () => {
    const { live } = roster
    const byPeer = <T>(read: (member: Member) => T): Record<string, T> =>
      Object.fromEntries(live.map((member) => [member.id, read(member)]))
    return {
      cluster_id: ownId,
      id_to_peername: byPeer(({ name }) => name),
      cluster_links: byPeer((member) => live.filter((other) => other !== member).map(({ id }) => id)),
      cluster_trust_links: byPeer(() => true),
      cluster_to_ipfs: byPeer(({ ipfs }) => ipfs.id),
      ipfs_links: Object.fromEntries(live.map(({ ipfs }) => [ipfs.id, []])),
    }
  })
  app.get('/health/bandwidth', async () => ({}))
}

export function healthRoutes({ app }: Listener, { parts: { membership, pinSet } }: Operations): void {
  app.get('/health', async (_, reply) => {
    const [{ status }] = await Promise.allSettled([
      membership.isHealthy && pinSet.assertIntact({ signal: AbortSignal.timeout(HEALTH_TIMEOUT) }),
    ])
    return reply.code(membership.isHealthy && status === 'fulfilled' ? 204 : 503).send()
  })
}
