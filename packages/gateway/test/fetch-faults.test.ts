import { setTimeout as sleep } from 'node:timers/promises'
import { inspect } from 'node:util'
import { describe, expect, it } from 'vitest'
import { hashesOf, pinsOf, putAll, stored } from '../../../testing/dags.js'
import { block, bytes, errorOf } from '../../../testing/data.js'
import { beginCar, faultyGateway, flood, section } from '../../../testing/faulty-gateway.js'
import { fetchDag } from '../src/index.js'
import { inMemory, site, without } from './fetch-aids.js'

const from = (...gateways) => ({ from: gateways.map(({ url }) => url) })
const dag = site(3, 5, 2000)

/** Gives the root, and then does its worst. */
const afterRoot = (fault) => (request) => {
  if (request.number > 1) fault(request)
  return request.number > 1
}
const streaming = (next) =>
  afterRoot(async ({ format, blocks, response }) => {
    if (format === 'car') await beginCar(response, [])
    await flood(response, (n) => next(n, blocks))
  })
const FAULTS = {
  'answers 500': [afterRoot(({ response }) => response.writeHead(500).end()), /answered 500/],
  'drops connections': [afterRoot(({ response }) => response.destroy()), /could not be reached \(\w+\)/],
  'sends other bytes': [
    afterRoot(async ({ format, blocks, response }) => {
      if (format === 'car')
        await beginCar(
          response,
          blocks.map(({ cid }) => ({ cid, bytes: bytes('lie') })),
        )
      response.end('lie')
    }),
    /sent a block with the wrong hash/,
  ],
  'sends junk without end': [streaming((n) => section(block(`${n}`.padEnd(200_000)))), /nothing links to/],
  'repeats a block without end': [
    streaming(() => Buffer.concat(Array(500).fill(section(dag.root)))),
    /were there already/,
  ],
  'claims an endless block': [
    streaming(() => Buffer.alloc(100_000, Uint8Array.of(255, 255, 255, 127, 1, 85, 0, 0))),
    /more than 2\.1 MB/,
  ],
  'never answers': [afterRoot(() => {}), /stalled for 2 s/, 2000],
  'trickles junk': [
    afterRoot(async ({ response }) => {
      await beginCar(response, [])
      for (let n = 0; !response.destroyed; n++) await sleep(20, response.write(section(block(`${n}`))))
    }),
    /stalled for 2 s/,
    2000,
  ],
}

describe.each(Object.entries(FAULTS))('a source that %s', (_, [fault, told, timeout]) => {
  it('is left for the next', async () => {
    const [repo, bad, good] = [
      await inMemory(),
      await faultyGateway(dag.blocks, fault),
      await faultyGateway(dag.blocks),
    ]
    await fetchDag(repo, dag.cid, { ...from(bad, good), timeout })
    expect(await stored(repo)).toEqual(hashesOf(dag.blocks))
  })

  it('is named in the failure, and nothing of its is stored', async () => {
    const [repo, bad] = [await inMemory(), await faultyGateway(dag.blocks, fault)]
    const error = await errorOf(fetchDag(repo, dag.cid, { ...from(bad), timeout }))
    expect(error).toMatchObject({ code: 'ERR_FETCH_FAILED', sources: [{ url: bad.url, blocks: 1 }] })
    expect(error.message).toMatch(told)
    expect(hashesOf(error.missing)).toEqual(hashesOf(dag.nodes))
    expect([await stored(repo), await pinsOf(repo)]).toEqual([hashesOf([dag.root]), []])
  })
})

describe('a source', () => {
  it.each([
    ['refuses them', (response) => response.writeHead(406).end()],
    ['ignores the format', (response) => response.end(dag.root.bytes)],
  ])('without CARs, which %s, is asked for one only once', async (_, answer) => {
    const source = await faultyGateway(
      dag.blocks,
      ({ format, response }) => format === 'car' && answer(response),
    )
    await fetchDag(await inMemory(), dag.cid, from(source))
    expect(source.asked).toHaveLength(dag.blocks.length + 1)
  })

  it('that has lost a connection half way is asked for a CAR again', async () => {
    const flat = site(1, 500)
    const source = await faultyGateway(flat.blocks, async ({ number, blocks, response }) => {
      if (number !== 2) return false
      await beginCar(response, blocks.slice(0, 50))
      return response.socket.end()
    })
    await fetchDag(await inMemory(), flat.cid, from(source))
    expect(source.asked.length).toBeLessThan(5)
  })

  it('that trickles a block which the repo has is left for the next', async () => {
    const flat = site(1, 2000)
    const slow = await faultyGateway(flat.blocks, async ({ response }) => {
      await beginCar(response, [])
      while (!response.destroyed)
        await sleep(200, response.write(section({ cid: flat.cid, bytes: bytes('') })))
      return true
    })
    const repo = await inMemory()
    await putAll(repo, [flat.root, ...flat.nodes])
    await fetchDag(repo, flat.cid, { ...from(slow, await faultyGateway(flat.blocks)), timeout: 2000 })
    expect(await stored(repo)).toEqual(hashesOf(flat.blocks))
  })

  it('that lacks a block gives all others, and the failure names what each source did', async () => {
    const [repo, gone] = [await inMemory(), dag.files[1]]
    const [nearly, empty] = [await faultyGateway(without(dag.blocks, gone)), await faultyGateway([])]
    const { message, missing } = await errorOf(fetchDag(repo, dag.cid, from(nearly, empty)))
    expect(missing).toEqual([gone.cid])
    expect(message).toContain(
      `no source gave ${gone.cid}. ${nearly.url} gave 18 blocks, had no such block (404); ${empty.url} had no`,
    )
    expect(await stored(repo)).toEqual(hashesOf(without(dag.blocks, gone)))
  })

  it('that has only the root does not cost a request for each block', async () => {
    const flat = site(1, 500)
    const [poor, rich] = [await faultyGateway([flat.root, ...flat.nodes]), await faultyGateway(flat.blocks)]
    await fetchDag(await inMemory(), flat.cid, from(poor, rich))
    expect(poor.asked.length + rich.asked.length).toBeLessThan(6)
  })

  it.each([
    ['seconds', () => '1'],
    ['a date', () => new Date(Date.now() + 2500).toUTCString()],
  ])('is left alone for as long as Retry-After says in %s', async (_, value) => {
    const source = await faultyGateway(
      dag.blocks,
      ({ number, response }) => number === 2 && response.writeHead(429, { 'retry-after': value() }).end(),
    )
    await fetchDag(await inMemory(), dag.cid, from(source))
    expect(source.asked.map(({ format }) => format)).toEqual(['raw', 'car', 'car'])
    expect(source.asked[2].at - source.asked[1].at).toBeGreaterThanOrEqual(1000)
  })

  it('is given up if it asks for an hour, and a shorter wait heeds the signal', async () => {
    const [repo, stop] = [await inMemory(), new AbortController()]
    const waiting = (seconds) =>
      faultyGateway([], ({ response }) => response.writeHead(503, { 'retry-after': seconds }).end())
    await expect(fetchDag(repo, dag.cid, from(await waiting(3600)))).rejects.toThrow(
      /503, asked for a wait of over 60 s/,
    )
    const source = await waiting(60)
    const failure = errorOf(fetchDag(repo, dag.cid, { ...from(source), signal: stop.signal }))
    await expect.poll(() => source.asked).toHaveLength(1)
    stop.abort()
    expect((await failure).code).toBe('ERR_ABORTED')
  })

  it('cannot send the call elsewhere', async () => {
    const other = await faultyGateway(dag.blocks)
    const source = await faultyGateway([], ({ cid, response }) =>
      response.writeHead(302, { location: `${other.url}/ipfs/${cid}?format=raw` }).end(),
    )
    await expect(fetchDag(await inMemory(), dag.cid, from(source))).rejects.toThrow(
      /redirect, which is never followed/,
    )
    expect(other.asked).toEqual([])
  })

  it('alone gets the credentials in its URL, which no error or progress shows', async () => {
    const [own, other, seen] = [await faultyGateway([dag.root]), await faultyGateway([]), []]
    const options = {
      from: [`${own.url.replace('//', '//me:s%C3%A9cret@')}/base/?key=hidden`, other.url],
      headers: { 'x-peer': 'one' },
      onProgress: (progress) => seen.push(progress),
      fetch: (url, init) =>
        url.includes('=car') ? Promise.reject(new Error(`no ${url.slice(-20)}`)) : fetch(url, init),
    }
    const error = await errorOf(fetchDag(await inMemory(), dag.cid, options))
    const authorization = `Basic ${Buffer.from('me:sécret').toString('base64')}`
    expect(own.asked[0]).toMatchObject({
      url: `/base/ipfs/${dag.cid}?format=raw&key=hidden`,
      headers: { authorization, 'x-peer': 'one', accept: 'application/vnd.ipld.raw' },
    })
    expect(other.asked[0].headers).toHaveProperty('x-peer')
    expect(other.asked[0].headers).not.toHaveProperty('authorization')
    expect(seen).toMatchObject([{ source: `${own.url}/base` }])
    expect(inspect(error, { depth: null })).not.toMatch(/cret|hidden/)
  })
})
