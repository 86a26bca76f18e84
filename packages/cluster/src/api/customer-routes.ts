import { quote } from '@stowage/datastore-core/internal'
import type { FastifyRequest } from '@stowage/http/internal'
import { asLines, badRequest, integerOf, type Listener, Parameters, pathText } from '@stowage/http/internal'
import { ConflictError, NotFoundError } from '@stowage/interface-datastore'
import type { Usage } from '../customers/customers.js'
import { checkCustomer } from '../customers/records.js'
import type { Token } from '../customers/tokens.js'
import type { Operations } from '../operations/operations.js'
import { cidOf } from '../state/pin.js'

/** An admin's token has no usage. `token` is there only when it has just been made. */
export type TokenJson = Token & Partial<Usage> & { token?: string }

function quotaIn(given: Parameters): number | undefined {
  const text = given.text('quota')
  if (text === undefined) return undefined
  return text === 'none' ? Infinity : integerOf('quota', text)
}

export function tokenRoutes(listener: Listener, { parts: { customers } }: Operations): void {
  const { app } = listener
  const { tokens } = customers
  const withUsage = async (token: TokenJson): Promise<TokenJson> =>
    token.role === 'admin' ? token : { ...token, ...(await customers.usageOf(token.customer)) }
  app.post('/tokens', async (request): Promise<TokenJson> => {
    const given = new Parameters(request, ['customer', 'role', 'quota'])
    const [customer, role, quota] = [
      checkCustomer(given.text('customer') ?? ''),
      given.text('role') ?? 'pinning',
      quotaIn(given),
    ]
    if (role !== 'admin' && role !== 'pinning')
      throw badRequest(`role is admin or pinning, not ${quote(role)}.`)
    if (role === 'admin' && quota !== undefined)
      throw badRequest('An admin has no quota. Leave it out, or use the role pinning.')
    if (role === 'pinning' && tokens.isAnonymous(request.headers))
      throw new ConflictError(
        'Once there is a customer, every request needs a token, and you have none. First make one with the role admin, and send that.',
      )
    return await withUsage(await tokens.add(customer, role, quota))
  })
  app.get('/tokens', (_, reply) => {
    async function* listed(): AsyncGenerator<TokenJson> {
      for await (const token of tokens.list({ signal: listener.signalOf(reply) }))
        yield await withUsage(token)
    }
    return listener.stream(reply, asLines(listed()))
  })
  app.delete('/tokens/:id', (request) => tokens.revoke(pathText(request, 'id')))
}

export function customerRoutes(listener: Listener, { parts: { customers } }: Operations): void {
  const { app } = listener
  const nameIn = (request: FastifyRequest): string => checkCustomer(pathText(request, 'customer'))
  /** No parameter is taken, so that none is mistaken for a filter. */
  async function knownIn(request: FastifyRequest): Promise<string> {
    new Parameters(request, [])
    return (await customers.usageOf(nameIn(request))).customer
  }

  app.get('/customers', (_, reply) =>
    listener.stream(reply, asLines(customers.list({ signal: listener.signalOf(reply) }))),
  )
  app.post('/customers/:customer', (request) => {
    const quota = quotaIn(new Parameters(request, ['quota']))
    if (quota === undefined) throw badRequest('Give a quota: a number of bytes, or none.')
    return customers.setQuota(nameIn(request), quota)
  })
  app.get('/customers/:customer/pins', async (request, reply) =>
    listener.stream(
      reply,
      asLines(customers.pinsOf(await knownIn(request), { signal: listener.signalOf(reply) })),
    ),
  )
  app.delete('/customers/:customer/pins', async (request, reply) => {
    const customer = await knownIn(request)
    async function* removed(): AsyncGenerator<{ cid: string }> {
      for await (const { cid } of customers.pinsOf(customer, { signal: listener.signalOf(reply) }))
        if (await customers.unpin(customer, cid)) yield { cid }
    }
    await listener.stream(reply, asLines(removed()))
  })
  app.delete('/customers/:customer/pins/:cid', async (request) => {
    const [customer, cid] = [await knownIn(request), cidOf(pathText(request, 'cid'))]
    if (await customers.unpin(customer, cid)) return { cid }
    throw new NotFoundError(`${customer} has no request for ${cid}.`)
  })
}
