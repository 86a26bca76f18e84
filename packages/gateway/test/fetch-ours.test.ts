import { once } from 'node:events'
import { createServer } from 'node:http'
import { pipeline } from 'node:stream/promises'
import { expect, it, onTestFinished } from 'vitest'
import { hashesOf, pinned, putAll, stored } from '../../../testing/dags.js'
import { bytes } from '../../../testing/data.js'
import { fetchDag, gateway } from '../src/index.js'
import { inMemory, site } from './fetch-aids.js'

/** The URL of our own gateway. A body that fails cuts the connection. */
async function served(repo, options) {
  const handle = gateway(repo, options)
  const server = createServer(async ({ url, headers }, response) => {
    const { status, headers: sent, body } = await handle(new Request(`http://host${url}`, { headers }))
    await Promise.allSettled([pipeline(body ?? [], response.writeHead(status, Object.fromEntries(sent)))])
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void server.close().closeAllConnections())
  return `http://127.0.0.1:${server.address().port}`
}

it('fetches from our own gateway in two requests, with the headers that it demands', async () => {
  const [origin, repo, asked] = [await inMemory(), await inMemory(), []]
  const dag = await pinned(origin, site(5, 40, 3000))
  const authorize = ({ url, headers }) => asked.push(url) > 0 && headers.get('x-token') === 'open'
  const from = [await served(origin, { onlyKept: true, authorize })]
  await expect(fetchDag(repo, dag.cid, { from })).rejects.toThrow(/answered 403/)
  await fetchDag(repo, dag.cid, { from, headers: { 'x-token': 'open' } })
  expect([await stored(repo), asked.length]).toEqual([hashesOf(dag.blocks), 3])
})

it('gets the whole from two of our gateways, of which one lacks the blocks that are sound in the other', async () => {
  const [a, b, repo, dag] = [await inMemory(), await inMemory(), await inMemory(), site(8, 15)]
  const isOdd = (_, at) => at % 2 === 1
  await putAll(a, dag.blocks.filter(isOdd))
  await putAll(
    b,
    dag.blocks.map((one, at) => (isOdd(one, at) ? { cid: one.cid, bytes: bytes('spoilt') } : one)),
  )
  await fetchDag(repo, dag.cid, { from: [await served(a), await served(b)] })
  expect(await stored(repo)).toEqual(hashesOf(dag.blocks))
})
