import { expect, it } from 'vitest'
import { putAll, tree } from '../../../testing/dags.js'
import { errorOf } from '../../../testing/data.js'
import { WatchedStore, watched } from '../../repo/test/repos.js'
import { RepoStorage } from '../src/storage/repo-storage.js'

it('shows the outcome of a pin that was aborted as it was written, once that call has ended', async () => {
  const datastore = new WatchedStore()
  const { repo } = await watched({}, { datastore })
  const [storage, dag, stop] = [new RepoStorage(repo), tree('a'), new AbortController()]
  await putAll(repo, dag.blocks)
  datastore.before = async (call) => {
    if (call !== 'write') return
    stop.abort()
    await new Promise((resolve) => setTimeout(resolve, 20))
  }
  const pin = { cid: dag.cid, name: 'stowage-cluster:x', direct: false }
  expect(await errorOf(storage.pin(pin, { signal: stop.signal }))).toMatchObject({ code: 'ERR_ABORTED' })
  expect(await storage.pinOf(dag.cid, {})).toEqual(pin)
})
