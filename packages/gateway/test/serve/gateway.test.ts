import { mkdirSync, readdirSync, readFileSync, readlinkSync, statSync } from 'node:fs'
import { join } from 'node:path'
import * as dagPb from '@ipld/dag-pb'
import { unixfs } from '@stowage/unixfs'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { describe, expect, it } from 'vitest'
import { cbor, encoded, folder, inline, leaves } from '../../../../testing/dags.js'
import { all, block } from '../../../../testing/data.js'
import { tempFolder } from '../../../../testing/folders.js'
import { noise } from '../../../../testing/trees.js'
import { gateway } from '../../src/index.js'
import { asking, blockMap, bodyOf, cidsIn, served, tar } from './requests.js'

const CAR = 'application/vnd.ipld.car'
const linksIn = (page) => [...page.matchAll(/<td><a href="([^"]*)"/g)].map(([, href]) => href)

describe('damage', () => {
  const content = noise('damage', 1_000_000)
  async function damaged(leaf) {
    const made = await served([{ path: 'top/file.bin', content }], { cidVersion: 1, chunker: 'size-100000' })
    const { cid } = block(content.subarray(100_000 * leaf, 100_000 * (leaf + 1)))
    made.blocks.map.get(String(cid)).fill(0x58)
    return { ...made, cid }
  }

  it('gives 500 where it is met before the headers, and tells only the app where', async () => {
    const { ask, root, cid, errors } = await damaged(0)
    for (const path of [
      `${cid}`,
      `${cid}?format=raw`,
      `${cid}?format=car`,
      `${cid}?format=tar`,
      `${root}/file.bin`,
    ]) {
      const response = await ask(`/ipfs/${path}`)
      expect([response.status, response.headers.get('cache-control')]).toEqual([500, 'no-store'])
      expect(await response.text()).toBe("This gateway's copy of a block is damaged.\n")
    }
    expect(errors.map(({ code }) => code)).toEqual(Array(5).fill('ERR_DAMAGED_BLOCK'))
  })

  it.each(['/file.bin', '?format=car', '?format=tar', '/file.bin?format=car&dag-scope=entity'])(
    'breaks off %s after the blocks before it',
    async (path) => {
      const { ask, root, errors } = await damaged(7)
      const chunks = []
      const read = async ({ body }) => {
        for await (const chunk of body) chunks.push(chunk)
      }
      await expect(read(await ask(`/ipfs/${root}${path}`))).rejects.toThrow('is damaged')
      const sent = Buffer.concat(chunks)
      expect([sent.includes(content.subarray(600_000, 700_000)), sent.includes('XXXXXXXX')]).toEqual([
        true,
        false,
      ])
      expect(errors).toHaveLength(1)
    },
  )

  it('refuses a CID whose block it could not check', async () => {
    const blocks = [
      create(0x7777, new Uint8Array(32)),
      create(0x12, block('a').cid.multihash.digest.slice(0, 2)),
    ].map((hash) => ({ ...block('a'), cid: CID.createV1(0x55, hash) }))
    const parent = folder(...blocks)
    const ask = asking(gateway(blockMap([parent, ...blocks])))
    for (const [at, { cid }] of blocks.entries()) {
      expect((await ask(`/ipfs/${cid}`)).status).toBe(400)
      expect((await ask(`/ipfs/${parent.cid}/00000${at}`)).status).toBe(500)
    }
  })

  it("never takes a store's failure for absence, or shows its words", async () => {
    const fail = () => Promise.reject(new Error('/secret/path is on fire'))
    const ask = asking(gateway({ get: fail, has: fail }, { provider: { id: 'peer', addresses: [] } }))
    const { cid } = folder()
    for (const path of [
      `/ipfs/${cid}`,
      `/ipfs/${cid}/a`,
      `/ipfs/${cid}?format=car`,
      `/routing/v1/providers/${cid}`,
    ]) {
      const response = await ask(path, { 'cache-control': 'only-if-cached' })
      expect([response.status, (await response.text()).includes('secret')]).toEqual([500, false])
    }
  })
})

describe('names', () => {
  const NAMES = [
    '<img src=x>',
    `"'&amp;`,
    'a\r\nb: c',
    'bad\udcff',
    'javascript:x',
    '%41?#',
    'ż\u202e',
    'n'.repeat(200),
  ]
  const files = NAMES.map((name) => ({ path: `top/${name}`, content: JSON.stringify(name) }))

  it.each([1e6, 1])(
    'stay text in a listing, whose links lead to them (threshold %i)',
    async (shardThreshold) => {
      const { ask, root } = await served(files, { shardThreshold })
      const page = await (await ask(`/ipfs/${root}/`)).text()
      expect(page).not.toMatch(/<img|<script|\u202e|\r|href="javascript|\/\/\w/)
      const names = []
      for (const href of linksIn(page))
        names.push(await (await ask(new URL(href, `http://a/ipfs/${root}/`).pathname)).json())
      expect(names.sort()).toEqual(NAMES.toSorted())
    },
  )

  it('stay text in headers', async () => {
    const { ask, root } = await served(files)
    const { headers } = await ask(`/ipfs/${root}/a%0d%0ab:%20c?download=true`)
    expect(headers.get('content-disposition')).toBe(
      `attachment; filename="a%0D%0Ab%3A%20c"; filename*=UTF-8''a%0D%0Ab%3A%20c`,
    )
    const car = await ask(`/ipfs/${root}/bad%ff`, { accept: CAR })
    expect(car.headers.get('content-location')).toBe(`/ipfs/${root}/bad%FF?format=car`)
    expect(car.headers.get('ipfs-uri')).toBe(`ipfs://${root.toV1()}/bad%FF`)
  })

  it('come out of a tar as they went in, with long targets and far times', async () => {
    const target = 't'.repeat(150)
    const others = [
      { path: 'top/link', target },
      { path: 'top/old', content: '', mtime: { secs: -5, nsecs: 0 } },
    ]
    const { ask, root } = await served([...files, ...others])
    const path = join(tempFolder(), 'out')
    mkdirSync(path)
    tar(await bodyOf(await ask(`/ipfs/${root}?format=tar`)), '-x', '--warning=no-timestamp', '-C', path)
    const top = join(path, String(root))
    expect(readdirSync(top)).toHaveLength(NAMES.length + 2)
    for (const name of NAMES) {
      const bytes = name === 'bad\udcff' ? Buffer.from('bad\xff', 'latin1') : Buffer.from(name)
      expect(JSON.parse(readFileSync(Buffer.concat([Buffer.from(`${top}/`), bytes]), 'utf8'))).toBe(name)
    }
    expect([readlinkSync(join(top, 'link')), statSync(join(top, 'old')).mtimeMs]).toEqual([target, -5000])
  })

  it.each(['..', '../out', ''])('get no link, and end a tar, if they are like %j', async (Name) => {
    const file = block('content')
    const root = encoded(dagPb, { Data: Uint8Array.of(8, 1), Links: [{ Hash: file.cid, Name }] })
    const ask = asking(gateway(blockMap([root, file])))
    expect(linksIn(await (await ask(`/ipfs/${root.cid}/`)).text())).toEqual([])
    await expect(bodyOf(await ask(`/ipfs/${root.cid}?format=tar`))).rejects.toThrow('could lead out')
  })
})

describe('a listing', () => {
  it.each([1e9, 1])(
    'has each entry on one page, and a late page costs no more (threshold %i)',
    async (shardThreshold) => {
      const blocks = blockMap()
      const directory = await unixfs(blocks).directory(undefined, { shardThreshold, shardFanout: 16 })
      const { cid } = await unixfs(blocks).add('x')
      const names = Array.from({ length: 3200 }, (_, n) => `file-${n}`)
      for (const name of names) await directory.add(name, cid)
      const [ask, path] = [asking(gateway(blocks)), `/ipfs/${await directory.save()}/`]
      const [listed, costs] = [[], []]
      for (let query = ''; query !== undefined; ) {
        blocks.reads.length = 0
        const page = await (await ask(path + query)).text()
        listed.push(...linksIn(page))
        costs.push(blocks.reads.length)
        query = /rel="next" href="([^"]*)"/.exec(page)?.[1]
      }
      expect(listed.sort()).toEqual(names.map((name) => `./${name}`).sort())
      expect(costs).toHaveLength(7)
      expect(Math.max(...costs)).toBeLessThan(1.5 * costs[0])
    },
  )
})

it.each([1e9, 1])(
  'puts each entry of a large directory in a tar once (threshold %i)',
  async (shardThreshold) => {
    const paths = Array.from({ length: 600 }, (_, n) => `top/${n}`)
    const { ask, root } = await served(
      paths.map((path) => ({ path, content: path })),
      { shardThreshold },
    )
    const names = String(tar(await bodyOf(await ask(`/ipfs/${root}?format=tar`)), '-t'))
      .trim()
      .split('\n')
    expect(names.sort()).toEqual(['top', ...paths].map((path) => path.replace('top', root)).sort())
  },
)

describe('a CAR', () => {
  it('leaves out identity blocks, but not what they link to', async () => {
    const [leaf] = leaves(1)
    const root = cbor(inline(cbor(leaf)), leaf)
    const ask = asking(gateway(blockMap([root, leaf])))
    expect(await cidsIn(await ask(`/ipfs/${root.cid}`, { accept: `${CAR};dups=y` }))).toEqual(
      [root, leaf, leaf].map(({ cid }) => String(cid)),
    )
  })

  it('is the best kind that the client accepts and the gateway has', async () => {
    const { ask, root } = await served([{ content: 'a' }])
    const accept = `application/vnd.ipld.raw;q=0.1, ${CAR};order=foo, ${CAR}; order=dfs; dups="y"; q=0.5`
    expect((await ask(`/ipfs/${root}`, { accept })).headers.get('content-type')).toBe(
      `${CAR}; version=1; order=dfs; dups=y`,
    )
  })

  it('takes entity-bytes to imply the scope, has only the root for an empty range, and an Etag for each', async () => {
    const { ask, root } = await served([{ content: noise('ranges', 1000) }], { chunker: 'size-100' })
    const [counts, etags] = [[], new Set()]
    for (const range of ['0:99', '0:100', '950:5000', '-5000:*', '1000:*', '900:-500']) {
      const response = await ask(`/ipfs/${root}?format=car&entity-bytes=${range}`)
      etags.add(response.headers.get('etag'))
      counts.push((await cidsIn(response)).length)
    }
    expect([counts, etags.size]).toEqual([[2, 3, 2, 11, 1, 1], 6])
  })
})

it.each([
  ['/ipns/example.org', 501, 'IPNS'],
  ['/ipfs/', 400, 'not a CID'],
  ['/', 404, '/ipfs/CID'],
  ['/routing/v1/providers/bafkqaaa', 404, 'nothing here'],
  ['/ipfs/bafkqaaa/a%2F..%2Fb', 400, '".."'],
  [`/ipfs/bafkqaaa${'/a'.repeat(256)}`, 414, '256 names'],
  [`/ipfs/bafkqaaa/${'a'.repeat(8192)}`, 414, '8192 characters'],
])('explains why it refuses request %#', async (path, status, words) => {
  const response = await asking(gateway(blockMap()))(path)
  expect([response.status, await response.text()]).toEqual([status, expect.stringContaining(words)])
})

it('tells a client of a subdomain where to ask', async () => {
  const response = await gateway(blockMap())(new Request('http://bafkqaaa.ipfs.localhost/'))
  expect([response.status, await response.text()]).toEqual([501, expect.stringContaining('subdomains')])
})

it('answers HEAD with the headers of GET', async () => {
  const { ask, root } = await served([{ path: 'top/a', content: noise('head', 200_000) }])
  for (const path of ['/', '/a', '?format=raw', '?format=car', '?format=tar', '/absent']) {
    const [head, get] = await all(
      ['HEAD', 'GET'].map((method) => ask(`/ipfs/${root}${path}`, {}, { method })),
    )
    if (path === '/') get.headers.delete('content-length')
    expect([head.status, [...head.headers], head.body]).toEqual([get.status, [...get.headers], null])
  }
})
