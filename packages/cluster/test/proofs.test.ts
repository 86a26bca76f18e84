import { once } from 'node:events'
import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'
import { expect, it, onTestFinished } from 'vitest'
import { collected, putAll, tree } from '../../../testing/dags.js'
import { bytes } from '../../../testing/data.js'
import { describeWithEtcd, useEtcd } from '../../../testing/etcd.js'
import { freePort } from '../../../testing/ports.js'
import { clientOf } from '../../http/test/client.js'
import { requestProof } from '../src/peer/proofs.js'
import { clusterOn, eventually, SECRET } from './peers.js'

/** A peer behind a relay, which notes every exchange, and gives the answer that `peer.alter` makes of it. */
async function overheard(peers, name) {
  const port = await freePort()
  const send = clientOf(`http://127.0.0.1:${port}`)
  const relayed = { heard: [], alter: ({ answer }) => answer, send }
  const relay = createServer(async (incoming, response) => {
    const request = {
      route: `${incoming.method} ${incoming.url}`,
      proof: { 'stowage-proof': incoming.headers['stowage-proof'] },
    }
    try {
      request.body = await text(incoming)
      const { status, headers, body } = await fetch(`http://127.0.0.1:${port}${incoming.url}`, {
        ...{ method: incoming.method, headers: request.proof, body: request.body || undefined },
      })
      const kept = [...headers].filter(([name]) => /^(stowage-|content-type)/.test(name))
      const exchange = {
        ...request,
        answer: { headers: Object.fromEntries(kept), text: await new Response(body).text() },
      }
      relayed.heard.push(exchange)
      const answer = request.route.startsWith('POST /peer/blocks') ? { text: '' } : relayed.alter(exchange)
      response.writeHead(status, answer.headers).end(answer.text)
    } catch {
      response.destroy()
    }
  })
  await once(relay.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => relay.close().closeAllConnections())
  const advertise = `http://127.0.0.1:${relay.address().port}`
  return Object.assign(
    relayed,
    await peers.join(name, { advertise, listen: { api: '0', pinning: '0', peers: String(port) } }),
  )
}

describeWithEtcd('what passes between peers', () => {
  const etcd = useEtcd()

  const isCheck = ({ route }) => route.includes('/peer/check/')
  it.each([
    ['altered', ({ answer }) => ({ ...answer, text: answer.text.replace('false', 'true') })],
    ['stripped of its proof', ({ answer }) => ({ ...answer, text: 'true\n' })],
    ['replaced by an earlier one', ({ answer }, earlier) => ({ ...answer, text: earlier.answer.text })],
  ])('makes no peer drop the last sound copy if the verdict of a check is %s', async (_, alter) => {
    const warnings = []
    const peers = await clusterOn(etcd, 'b', { onError: ({ message }) => warnings.push(message) })
    const [a, { b }, dag] = [await overheard(peers, 'a'), peers, tree('only')]
    for (const { repo } of [a, b]) await putAll(repo, dag.blocks)
    async function moveToA() {
      await b.http(`POST /pins/${dag.cid}?replication=2`)
      await eventually(() => b.holdersOf(dag.cid)).toEqual([...'ab'])
      return () => b.http(`POST /pins/${dag.cid}?replication=1&user-allocations=a`)
    }
    await (await moveToA())()
    await eventually(b.localPins).toEqual([])
    const earlier = a.heard.findLast(isCheck)
    expect(earlier.answer.text).toContain('"isWhole":true')

    const move = await moveToA()
    await a.repo.blocks.put(dag.files[0].cid, bytes('damage'))
    a.alter = (exchange) => (isCheck(exchange) ? alter(exchange, earlier) : exchange.answer)
    await move()
    await eventually(() => warnings.join()).toMatch(/no copy is given up.*a: its answer has been altered/)
    expect([await b.localPins(), await collected(b.repo)]).toEqual([[String(dag.cid)], []])
  })

  it('is not believed if a report has been altered, with or without its proof', async () => {
    const peers = await clusterOn(etcd, 'b')
    const [a, { b }, { cid }] = [await overheard(peers, 'a'), peers, tree('nowhere')]
    await eventually(async () => (await b.http(`POST /pins/${cid}?replication=2`)).status).toBe(200)
    const text = '[{"status":"pinned","direct":false}]'
    for (const strips of [false, true]) {
      a.alter = ({ answer: { headers } }) => ({
        text,
        headers: strips ? { 'stowage-proof': headers['stowage-proof'] } : headers,
      })
      expect((await b.statusOf(cid)).a).toBe('cluster_error')
    }
  })

  it('is refused when a request is sent again, or with another body', async () => {
    const peers = await clusterOn(etcd, 'b')
    const [a, { b }] = [await overheard(peers, 'a'), peers]
    await eventually(async () => (await b.http('POST /ipfs/gc')).json.peer_map[a.id]?.keys).toEqual([])
    const { route, proof } = a.heard.findLast(({ route }) => route.includes('gc'))
    expect((await a.send(route, undefined, proof)).json).toMatchObject({
      status: 403,
      message: 'This request has come before.',
    })

    const signed = () => ({ 'stowage-proof': requestProof(SECRET, a.id, 'POST', '/peer/reports', '["one"]') })
    expect((await a.send('POST /peer/reports', '["one"]', signed())).status).toBe(200)
    expect((await a.send('POST /peer/reports', '["two"]', signed())).json.message).toMatch(
      /body has been altered/,
    )
  })
})
