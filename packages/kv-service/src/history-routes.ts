import { type HistoryBranch, HistoryDatastore } from '@stowage/datastore-history'
import type { Listener } from '@stowage/http/internal'
import { Parameters, pathPart, timeOf } from '@stowage/http/internal'
import { type Datastore, NotSupportedError } from '@stowage/interface-datastore'
import type { KeyUrls } from './key-urls.js'
import { base64, limitIn, pageOf } from './page.js'

function historyOf(store: Datastore): HistoryDatastore {
  if (store instanceof HistoryDatastore) return store
  throw new NotSupportedError('This server keeps no history. Start one with history = true in its config.')
}

function branchIn(store: Datastore, given: Parameters): HistoryBranch {
  const [name, at] = [given.text('branch'), given.text('at')]
  const branch = name === undefined ? historyOf(store) : historyOf(store).branch(name)
  return at === undefined
    ? branch
    : branch.at(/^\d{15,16}$/.test(at) ? { version: Number(at) } : timeOf('at', at))
}

/** The store, or the branch and the moment of it that a request names. */
export function viewIn(store: Datastore, given: Parameters): Datastore {
  return given.names.some((name) => name === 'branch' || name === 'at') ? branchIn(store, given) : store
}

export function historyRoutes(listener: Listener, store: Datastore, urls: KeyUrls): void {
  const { app } = listener
  app.get('/v1/storage/history/*', async (request) => {
    const given = new Parameters(request, ['branch', 'at', 'limit'])
    const limit = limitIn(given)
    const branch = branchIn(store, given)
    const key = await urls.decode(pathPart(request, '*'), branch)
    return await pageOf(request, branch.history(key, { limit: limit + 1 }), {
      limit,
      show: ({ version, time, value }) => ({ version, time, value: value && base64(value) }),
      cursor: ({ version }) => ['at', String(version - 1)],
    })
  })

  app.get('/v1/storage/branches/*', async (request) => {
    const given = new Parameters(request, ['after', 'limit'])
    const after = given.bytes('after') ?? Buffer.alloc(0)
    const key = await urls.decode(pathPart(request, '*'), historyOf(store))
    async function* names(): AsyncGenerator<string> {
      for await (const name of historyOf(store).branches(key))
        if (after.compare(Buffer.from(name)) < 0) yield name
    }
    return await pageOf(request, names(), {
      limit: limitIn(given),
      show: (branch) => ({ branch }),
      cursor: (name) => ['after', encodeURIComponent(name)],
    })
  })

  app.post('/v1/storage/prune', async (request, reply) => {
    const given = new Parameters(request, ['keep', 'dropDeleted'])
    const options = { keep: given.integer('keep', 1), dropDeleted: given.flag('dropDeleted') }
    return await historyOf(store).prune({ ...options, signal: listener.signalOf(reply) })
  })
}
