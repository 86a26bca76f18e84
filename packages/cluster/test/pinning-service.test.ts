import { describe, expect, it } from 'vitest'
import { collected, leaves, putAll, tree } from '../../../testing/dags.js'
import { eventually, peerWith } from './peers.js'

async function withService() {
  const peer = await peerWith()
  const add = async ({ cid }, more, path = '/pins') => {
    const { status, json } = await peer.service(`POST ${path}`, JSON.stringify({ cid: String(cid), ...more }))
    expect(status).toBe(202)
    return json
  }
  const reaches = ({ requestid }, status) =>
    eventually(async () => (await peer.service(`GET /pins/${requestid}`)).json.status).toBe(status)
  const names = async (query) => {
    const { count, results } = (await peer.service(`GET /pins?${query}`)).json
    return [count, results.map(({ pin }) => pin.name).join()]
  }
  return { ...peer, add, reaches, names }
}

describe('the Pinning Service API', () => {
  it('gives each request its own id, and keeps a pin until its last request has gone', async () => {
    const { repo, service, add, reaches, id, localPins } = await withService()
    const dag = tree('a')
    await putAll(repo, dag.blocks)
    const details = { name: 'first', origins: ['/ip4/127.0.0.1/tcp/1/p2p/QmPeer'], meta: { app: '1' } }
    const [first, second] = [await add(dag, details), await add(dag)]
    expect(first).toEqual({
      ...{ requestid: expect.any(String), status: 'queued', created: expect.stringMatching(/Z$/) },
      ...{ pin: { cid: String(dag.cid), ...details }, delegates: [`/p2p/${id}`] },
    })
    await reaches(first, 'pinned')
    expect(await service(`DELETE /pins/${first.requestid}`)).toMatchObject({ status: 202, text: '' })
    expect(await service(`GET /pins/${first.requestid}`)).toMatchObject({
      status: 404,
      json: { error: { reason: 'NOT_FOUND' } },
    })
    await reaches(second, 'pinned')
    await service(`DELETE /pins/${second.requestid}`)
    await eventually(localPins).toEqual([])
  })

  it('shows a pin of the REST API as a request, and neither ends the other', async () => {
    const peer = await withService()
    const dag = tree('a')
    await putAll(peer.repo, dag.blocks)
    await peer.http(`POST /pins/${dag.cid}?name=lasting`)
    await peer.service(`DELETE /pins/${(await peer.add(dag)).requestid}`)
    await eventually(() => peer.names('')).toEqual([1, 'lasting'])
    await peer.add(dag, { name: 'requested' })
    await peer.http(`POST /pins/${dag.cid}?name=brief&expire-in=1s`)
    await eventually(() => peer.names('')).toEqual([1, 'requested'])
    expect(await collected(peer.repo)).toEqual([])
  })

  it('lists the newest first, with a count, and filters', async () => {
    const { repo, add, reaches, names } = await withService()
    const [absent, ...blocks] = leaves(13)
    await putAll(repo, blocks)
    const made = []
    for (const [n, block] of blocks.entries()) {
      made.push(await add(block, { name: `Pin${n}`, meta: { odd: String(n % 2) } }))
      await reaches(made[n], 'pinned')
    }
    await reaches(await add(absent, { name: 'absent' }), 'failed')
    for (const [query, expected] of [
      ['', [12, 'Pin11,Pin10,Pin9,Pin8,Pin7,Pin6,Pin5,Pin4,Pin3,Pin2']],
      [`before=${made[2].created}`, [2, 'Pin1,Pin0']],
      [`after=${made[9].created}&limit=1`, [2, 'Pin11']],
      ['name=Pin1', [1, 'Pin1']],
      ['name=pin1&match=iexact', [1, 'Pin1']],
      ['name=in1&match=partial', [3, 'Pin11,Pin10,Pin1']],
      [`name=PIN1&match=ipartial&meta=${encodeURIComponent('{"odd":"1"}')}`, [2, 'Pin11,Pin1']],
      [`cid=${blocks[0].cid},${blocks[3].cid},${absent.cid}&name=Pin3`, [1, 'Pin3']],
      ['meta%5Bodd%5D=1&limit=2', [6, 'Pin11,Pin9']],
      ['meta[odd]=1&meta[other]=1', [0, '']],
      ['status=failed,queued,pinning', [1, 'absent']],
    ])
      expect(await names(query), query).toEqual(expected)
  })

  it('keeps the blocks of a replaced pin until the new one has its copies', async () => {
    const { repo, service, add, reaches, localPins } = await withService()
    const [old, next] = [tree('a', 2), tree('a', 3)]
    await putAll(repo, old.blocks)
    const first = await add(old)
    await reaches(first, 'pinned')
    const second = await add(next, {}, `/pins/${first.requestid}`)
    await reaches(second, 'failed')
    expect([(await service(`GET /pins/${first.requestid}`)).status, await collected(repo)]).toEqual([404, []])
    await putAll(repo, [next.root, next.inner, next.files[2]])
    await eventually(localPins).toEqual([String(next.cid)])
  })

  it.each([
    ['POST /pins', '{'],
    ['POST /pins', '{"name":"no cid"}'],
    ['POST /pins', '{"cid":"bafkqaaa","meta":{"a":1}}'],
    ['POST /pins', JSON.stringify({ cid: 'bafkqaaa', name: 'n'.repeat(256) })],
    ['GET /pins?limit=1001'],
    ['GET /pins?status=done'],
    ['GET /pins?match=like'],
    ['GET /pins?meta.app=z'],
    ['GET /pins?meta=5'],
    ['GET /pins?meta=null'],
    ['GET /pins?name=a&name=b'],
    ['GET /pins?cid='],
    ['GET /pins?after='],
    ['GET /pins?before=yesterday'],
    [`GET /pins?cid=${Array(11).fill('bafkqaaa')}`],
  ])('refuses %s %s', async (line, body) => {
    const { status, json } = await (await peerWith()).service(line, body)
    expect([status, json]).toEqual([400, { error: { reason: 'BAD_REQUEST', details: expect.any(String) } }])
  })
})
