import type { Claim } from '@stowage/datastore-etcd'
import type { FastifyRequest, Listener } from '@stowage/http/internal'
import { integerOf, Parameters, pathPart, pathText } from '@stowage/http/internal'
import type { Locks } from './locks.js'

/** A waiter takes up a connection. */
const MAX_WAIT = 300_000

export function lockRoutes(listener: Listener, locks: Locks): void {
  const { app } = listener
  app.post('/v1/locks/:name', async (request, reply) => {
    const given = new Parameters(request, ['shared', 'ttl', 'wait'])
    const { name, token } = await locks.acquire(pathText(request, 'name'), {
      shared: given.flag('shared'),
      ttl: given.integer('ttl'),
      wait: given.integer('wait', 0, MAX_WAIT),
      signal: listener.signalOf(reply),
    })
    return { name, token }
  })

  const CLAIM = '/v1/locks/:name/:token'
  app.get(CLAIM, async (request) => ({ held: await locks.isHeld(claimIn(request)) }))
  app.put(CLAIM, (request) => locks.renew(claimIn(request)).then(() => ({ held: true })))
  app.delete(CLAIM, (request) => locks.release(claimIn(request)).then(() => ({ held: false })))
}

function claimIn(request: FastifyRequest): Claim {
  new Parameters(request, [])
  return { name: pathText(request, 'name'), token: integerOf('A token', pathPart(request, 'token')) }
}
