import { randomUUID } from 'node:crypto'
import { afterAll, beforeAll, onTestFinished } from 'vitest'
import { ETCD, startEtcd } from './etcd-cluster.js'
import { startRelay } from './ports.js'
import { describeWithProgram } from './requirements.js'

export const describeWithEtcd = (name, body) => describeWithProgram(name, ETCD, body)

export const uniquePrefix = () => `/${randomUUID()}`

/** A cluster for the enclosing suite. Its fields are set once the suite has begun. */
export function useEtcd(options) {
  const cluster = {}
  beforeAll(async () => void Object.assign(cluster, await startEtcd(options)))
  afterAll(() => cluster.stop?.())
  return cluster
}

/** A cluster that lasts until the running test ends. */
export async function ownEtcd(options) {
  const cluster = await startEtcd(options)
  onTestFinished(() => cluster.stop())
  return cluster
}

/** A way to a member that the running test can break. */
export async function relayTo({ port }) {
  const relay = await startRelay(port)
  onTestFinished(relay.close)
  return relay
}
