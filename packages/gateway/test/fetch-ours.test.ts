import { once } from 'node:events'
import { createServer } from 'node:http'
import { pipeline } from 'node:stream/promises'
import { unixfs } from '@stowage/unixfs'
import { expect, it, onTestFinished } from 'vitest'
import { hashesOf, pinned, putAll, stored } from '../../../testing/dags.js'
import { all, bytes } from '../../../testing/data.js'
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

it.each([
  ['403 for other roots', () => true, false],
  ['401 for other roots and paths', (path) => path === '/a b/c#', new Response(null, { status: 401 })],
])(
  'fetches a path from a gateway that answers %s, and stores nothing beside it',
  async (_, allows, refusal) => {
    const [origin, repo, open] = [await inMemory(), await inMemory(), await inMemory()]
    const files = ['a b/c#/1', 'a b/c#/d/2', 'a b/other', 'other'].map((path) => ({
      path: `top/${path}`,
      content: path,
    }))
    const root = (await all(unixfs(origin).addAll(files))).at(-1).cid
    const authorize = (_, { cid, path }) => (cid.equals(root) && allows(path)) || refusal
    const from = [await served(origin, { authorize })]
    const expected = await fetchDag(open, `${root}/a b/c#`, { from: [await served(origin)] })
    expect(await fetchDag(repo, `${root}/a b/c#`, { from })).toEqual(expected)
    expect(await stored(repo)).toEqual(await stored(open))
  },
)

it('resumes from a gateway that allows only the root, and ends if that lacks a block', async () => {
  const [origin, repo, dag] = [await inMemory(), await inMemory(), site(4, 50, 20_000)]
  const from = [await served(origin, { authorize: (_, { cid }) => cid.equals(dag.cid), onError() {} })]
  await putAll(origin, dag.blocks.slice(0, -1))
  await putAll(repo, dag.blocks.slice(0, 120))
  await expect(fetchDag(repo, dag.cid, { from })).rejects.toThrow(/answered 403/)
  await putAll(origin, dag.blocks)
  await fetchDag(repo, dag.cid, { from })
  expect(await stored(repo)).toEqual(hashesOf(dag.blocks))
})
