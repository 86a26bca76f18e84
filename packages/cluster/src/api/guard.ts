import { type Access, type FastifyRequest, HttpError, Listener, refuseWebPages } from '@stowage/http/internal'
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

  listener.app.addHook('onRequest', async (request) => {
    if (request.routeOptions.url === '/health') return
    const caller = await customers.callerOf(request.headers)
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
