import {
  type Access,
  type FastifyRequest,
  HEALTH_TIMEOUT,
  HttpError,
  Listener,
  refuseWebPages,
} from '@stowage/http/internal'
import type { Caller } from '../customers/tokens.js'
import type { Parts } from '../peer/parts.js'

type Options = Pick<ConstructorParameters<typeof Listener>[0], 'describe' | 'maxBodyBytes'>

const callers = new WeakMap<FastifyRequest, Caller>()

/** Who has sent a request to a listener of `guardedListener`. */
export const callerOf = (request: FastifyRequest): Caller => callers.get(request) as Caller

/** A listener that also takes issued tokens. Customers may use only the one named `pinning`, and read their pins' blocks. */
export function guardedListener(
  { settings, customers }: Parts,
  name: keyof Parts['settings']['listeners'],
  options: Options,
): Listener {
  const { tokens } = customers
  const own = settings.listeners[name]
  const access: Access = (headers, request) =>
    tokens.issuedIn(headers) === undefined ? own.access(headers, request) : refuseWebPages(headers)
  const listener = new Listener({ ...own, ...options, access, onError: settings.onError })

  /** Whether a request without a token was the admin's when the store last answered. */
  let wasOpen = false
  async function identify({ headers, routeOptions }: FastifyRequest): Promise<Caller> {
    if (!tokens.isAnonymous(headers)) return await customers.callerOf(headers)
    // The metrics tell nothing of any pin, and are needed most while the store is down.
    const isSpared = wasOpen && routeOptions.url === '/metrics'
    try {
      await customers.callerOf(headers, isSpared ? { signal: AbortSignal.timeout(HEALTH_TIMEOUT) } : {})
      wasOpen = true
    } catch (error) {
      if (error instanceof HttpError) wasOpen = false
      if (!(isSpared && wasOpen)) throw error
    }
    return { role: 'admin' }
  }

  listener.app.addHook('onRequest', async (request) => {
    if (request.routeOptions.url === '/health') return
    const caller = await identify(request)
    if (caller.role !== 'admin' && name !== 'pinning' && request.routeOptions.url !== '/block')
      throw new HttpError(
        403,
        'ERR_FORBIDDEN',
        "This token is for the Pinning Service API. Here, an admin's is needed.",
      )
    callers.set(request, caller)
  })
  return listener
}
