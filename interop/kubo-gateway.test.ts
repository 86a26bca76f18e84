// The handler beside Kubo's own gateway, on one repo. Each exception here is a row of the table in docs/gateway.md.
import { readdirSync, readFileSync } from 'node:fs'
import { get } from 'node:http'
import { join } from 'node:path'
import { gateway } from '@stowage/gateway'
import { Repo } from '@stowage/repo'
import { unixfs } from '@stowage/unixfs'
import { expect, it, onTestFinished } from 'vitest'
import { tar } from '../packages/gateway/test/serve/requests.js'
import { all, block } from '../testing/data.js'
import { tempFolder } from '../testing/folders.js'
import { describeWithFixtures, FIXTURES } from '../testing/requirements.js'
import { seededRandom } from '../testing/seeded-random.js'
import { thinned, upTo } from '../testing/sweeps.js'
import { noise, randomTree } from '../testing/trees.js'
import { describeWithKubo, Kubo } from './kubo.js'

const COMPARED =
  `accept-ranges access-control-allow-origin cache-control content-disposition content-length content-location
  content-range content-type etag ipfs-uri last-modified location x-content-type-options x-ipfs-roots`.split(
    /\s+/,
  )
const CAR = 'application/vnd.ipld.car'

/** `fill` puts content into the repo before Kubo's daemon takes it. */
async function gateways(fill) {
  const kubo = await Kubo.init()
  await kubo.text('config', '--json', 'Gateway.NoFetch', 'true')
  const writer = new Repo(kubo.path)
  await writer.open()
  const filled = await fill(unixfs(writer), writer).finally(() => writer.close())
  await kubo.daemon()
  const origin = readFileSync(join(kubo.path, 'gateway'), 'utf8').trim()
  const repo = new Repo(kubo.path, { readOnly: true })
  await repo.open()
  onTestFinished(() => repo.close())
  const handle = gateway(repo)

  // Not `fetch`, which adds headers of its own to a conditional request.
  const theirs = (url, options) =>
    new Promise((resolve, reject) =>
      get(url, options, async (response) =>
        resolve({ status: response.statusCode, headers: response.headers, ...(await read(response)) }),
      ).on('error', reject),
    )
  async function ours(url, options) {
    const response = await handle(new Request(url, options))
    return {
      status: response.status,
      headers: Object.fromEntries(response.headers),
      ...(await read(response.body ?? [])),
    }
  }
  async function ask(path, headers = {}, method = 'GET') {
    const [url, options] = [new URL(`/ipfs/${path}`, origin), { method, headers }]
    return await Promise.all([ours(url, options), theirs(url, options)])
  }
  async function compare(path, headers, method) {
    const answers = await ask(path, headers, method)
    const [a, b] = answers.map(comparable)
    // Go states a length only for a short body, where none was set.
    if (b['accept-ranges'] !== 'bytes') for (const one of [a, b]) delete one['content-length']
    // Kubo leaves this path unescaped, and guesses a type from the middle of a file.
    a['content-location'] &&= unescape(a['content-location'])
    if (/^bytes [1-9]/.test(a['content-range']) && a['content-type'] === undefined) delete b['content-type']
    if (headers?.range?.startsWith('bytes=-') && a['content-range'].startsWith('bytes 0-'))
      for (const one of [a, b]) one['content-type'] = 'any'
    expect.soft(a, `${method ?? 'GET'} ${path} ${JSON.stringify(headers)}`).toEqual(b)
    return answers
  }
  return { filled, fs: unixfs(repo), ask, compare }
}

async function read(stream) {
  const chunks = []
  let isBroken = false
  try {
    for await (const chunk of stream) chunks.push(chunk)
  } catch {
    isBroken = true
  }
  return { body: Buffer.concat(chunks), isBroken }
}

function comparable({ status, headers, body, isBroken }) {
  if (status === 304)
    return { status, etag: generalEtag(headers.etag), 'cache-control': headers['cache-control'] }
  if (status === 301) return { status, location: decodeURIComponent(headers.location) }
  if (status >= 400) return { status, 'content-range': headers['content-range'] }
  const result = { status, isBroken, ...Object.fromEntries(COMPARED.map((name) => [name, headers[name]])) }
  result.etag = generalEtag(result.etag)
  // The same text, with more of it escaped.
  result['content-disposition'] &&= unescape(result['content-disposition'])
  if (result['content-type'] === 'application/x-tar') result['accept-ranges'] = 'any'
  if (/^"(Dir|Dag)Index/.test(result.etag))
    return {
      ...result,
      'content-type': result['content-type'].split(';')[0],
      'x-content-type-options': 'any',
      'cache-control': result.etag.startsWith('"Dag') || result['cache-control'],
    }
  if (result['content-type'] !== 'application/x-tar' || body.length === 0)
    return { ...result, body: `${body.length} ${block(body).cid}` }
  // An entry without a time has that of the request.
  const entries = String(tar(body, '-tv', '--utc', '--full-time')).replace(/\d+-\d+-\d+ [\d:]+/g, (time) =>
    Math.abs(Date.parse(`${time}Z`) - Date.now()) < 3_600_000 ? 'now' : time,
  )
  return { ...result, entries, contents: String(block(tar(body, '-xO')).cid) }
}

/** Without the part that is each implementation's own. */
const generalEtag = (etag) => etag?.replace(/\.car\.\w+/, '.car').replace(/Index-.*_CID/, 'Index')
const urlPath = (root, path) => [root, ...path.split('/').filter(Boolean).map(encodeURIComponent)].join('/')

/** Every way to ask for one entry. */
async function compareEntry({ compare }, at, { type, size }, random) {
  const below = (limit) => Math.floor(random() * limit)
  const pick = (items) => items[below(items.length)]
  const [first, last] = [below(size), below(size)].sort((a, b) => a - b)

  for (const query of ['', '?format=raw', '?format=car', ...(type === 'other' ? [] : ['?format=tar'])]) {
    const path = `${at}${type === 'directory' ? '/' : ''}${query}`
    const [ours, theirs] = await compare(path)
    if (type !== 'directory' || query !== '') await compare(path, {}, 'HEAD')
    await compare(path, { 'if-none-match': `"other", ${ours.headers.etag}, ${theirs.headers.etag}` })
  }
  await compare(at)
  await compare(at, { 'cache-control': 'only-if-cached' })
  await compare(at, {
    accept: pick([
      'application/vnd.ipld.raw',
      type === 'other' ? '*/*' : 'application/json',
      'text/html',
      `${CAR};dups=y`,
    ]),
  })
  await compare(`${at}?format=${pick(['dag-json', 'dag-cbor'])}`)
  await compare(`${at}/absent`)
  await compare(`${at}?format=raw`, { range: `bytes=${below(3)}-${3 + below(9)}` })
  for (const scope of ['block', 'entity', 'all'])
    await compare(
      `${at}?format=car&dag-scope=${scope}&car-dups=${pick(['y', 'n'])}&car-order=${pick(['dfs', 'unk'])}`,
    )
  if (type !== 'file' || size === 0) return

  const [{ headers }] = await compare(
    `${at}?filename=${pick(['a.txt', 'ż%22.png', 'b.css'])}&download=${pick([true, false])}`,
  )
  const ranges = [
    `${first}-${last}`,
    `${first}-`,
    `-${size - first}`,
    `${last}-${size + 9}`,
    `${size}-`,
    `${first}-${first},${size}-`,
  ]
  for (const range of ranges) await compare(at, { range: `bytes=${range}` })
  await compare(at, { range: `bytes=${first}-`, 'if-range': headers.etag })
  await compare(at, { 'if-match': pick([headers.etag, '"other"', '*']) })
  await compare(at, {
    [pick(['if-modified-since', 'if-unmodified-since'])]: new Date(below(2e12)).toUTCString(),
  })
  for (const bytes of [
    `${first}:${last}`,
    `${first}:*`,
    `${first - size}:*`,
    `${first}:${last - size}`,
    `${first - size}:${last - size}`,
  ])
    await compare(`${at}?format=car&dag-scope=entity&entity-bytes=${bytes}&car-dups=${pick(['y', 'n'])}`)
}

/** Some entries of each type. */
async function compareTree(pair, root, random, most) {
  const entries = (await all(pair.fs.walk(root)))
    .map((entry, at) => [at === 0 ? -1 : random(), entry])
    .sort(([a], [b]) => a - b)
  const counts = {}
  for (const [, entry] of entries) {
    counts[entry.type] = (counts[entry.type] ?? 0) + 1
    if (counts[entry.type] <= most) await compareEntry(pair, urlPath(root, entry.path), entry, random)
  }
}

describeWithKubo("the gateway beside Kubo's", () => {
  it.each(thinned(upTo(8), 4))(
    'answers alike for random trees, paths, ranges and scopes (seed %i)',
    async (seed) => {
      const random = seededRandom(seed)
      const pair = await gateways(async (fs) => {
        const roots = []
        for (const options of [
          { cidVersion: 0, chunker: 'size-1000', maxLinks: 3 },
          {
            cidVersion: 1,
            chunker: 'size-200',
            shardThreshold: 1,
            shardFanout: 8,
            preserveMode: true,
            preserveMtime: true,
          },
          { cidVersion: 1, chunker: 'size-512', inline: true, layout: 'trickle' },
        ])
          roots.push(
            (
              await all(
                fs.addPath(randomTree(join(tempFolder(), 'tree'), random), { hidden: true, ...options }),
              )
            ).at(-1).cid,
          )
        return roots
      })
      for (const root of pair.filled) await compareTree(pair, root, random, 3)
    },
    300_000,
  )

  it('gives the same content types, index pages and errors', async () => {
    const binary = (text) => Buffer.concat([Buffer.from(text, 'latin1'), noise('type', 4000)])
    const contents = [
      ...[
        '',
        'plain',
        'zażółć',
        ' <!DOCTYPE html><p>',
        '<html>',
        '<svg xmlns="http://www.w3.org/2000/svg"/>',
        '<?xml version="1.0"?><a/>',
      ],
      ...['{"a":1}', '{no json', JSON.stringify(upTo(900).map((n) => ({ n })))],
      ...[
        '\0',
        '\x89PNG\r\n\x1a\n',
        '\xff\xd8\xff',
        'GIF89a',
        'RIFF0000WEBPVP8 ',
        '%PDF-1.4',
        '\x1f\x8b',
        '\0\0\0\x18ftypisom',
        '\0asm',
        'wOF2',
      ].map(binary),
    ]
    // Kubo takes other extensions from the system's table, which differs from one machine to the next.
    const names =
      'a.html a.css a.js a.mjs a.json a.svg a.png a.JPG a.gif a.webp a.pdf a.wasm a.txt a.mp4 a.mp3'.split(
        ' ',
      )
    const files = [
      ...contents.map((content, at) => ({ path: `top/${at}`, content })),
      ...names.map((name) => ({ path: `top/${name}`, content: 'x' })),
      { path: 'top/site/index.html', content: 'Hello' },
      { path: 'top/odd/index.html/a', content: 'a' },
    ]
    const {
      filled: root,
      compare,
      ask,
    } = await gateways(async (fs) => (await all(fs.addAll(files))).at(-1).cid)
    for (const { path } of files) await compare(path.replace('top', root))
    for (const path of ['site', 'site/', 'odd/', 'site%2Findex.html']) await compare(`${root}/${path}`)
    await compare(`${root}/site/`, { range: 'bytes=1-2' })
    await compare(`${root}/1`, { range: 'bytes=2-1' })
    await compare(`${root}/1`, { accept: 'application/vnd.ipld.other' })
    for (const path of [root, `${root}/a.js`]) await compare(path, { 'service-worker': 'script' })
    for (const query of [
      'dag-scope=some',
      'car-version=2',
      'car-order=bfs',
      'car-dups=x',
      'entity-bytes=2:1',
      'entity-bytes=-1:-2',
      'entity-bytes=1',
    ])
      await compare(`${root}?format=car&${query}`)
    for (const path of [
      'no-cid',
      'bafkqaaa',
      'bafkqaaa?format=raw',
      'bafkqaaa?format=car',
      `${root}?format=ipns-record`,
    ])
      await compare(path)
    const absent = block('absent').cid
    for (const query of ['', '?format=raw', '?format=tar']) await compare(`${absent}${query}`)
    await compare(`${absent}?format=raw`, { 'cache-control': 'only-if-cached' })
    await compare(root, {}, 'POST')

    const statuses = async (...request) => (await ask(...request)).map(({ status }) => status)
    expect({
      absentCar: await statuses(`${absent}?format=car`),
      absentNameInCar: await statuses(`${root}/absent?format=car`),
      beneathAbsent: await statuses(`${absent}/a`),
      longSuffix: await statuses(`${root}/1`, { range: 'bytes=-99' }),
      otherUnit: await statuses(`${root}/1`, { range: 'lines=1-2' }),
      twoPrefixes: await statuses(`ipfs/${root}`),
      twoSlashes: await statuses(`${root}/site//index.html`),
    }).toEqual({
      absentCar: [404, 200],
      absentNameInCar: [404, 200],
      beneathAbsent: [404, 500],
      longSuffix: [206, 500],
      otherUnit: [200, 400],
      twoPrefixes: [400, 301],
      twoSlashes: [200, 307],
    })
    const headers = async (name, ...request) => (await ask(...request)).map(({ headers }) => headers[name])
    const weighted = { accept: `application/x-tar;q=0.1, ${CAR}` }
    expect({
      weights: await headers('content-type', `${root}/1`, weighted),
      download: await headers('content-disposition', `${root}/1?download=true`),
      vary: await headers('vary', `${root}/1`),
      tarRanges: await headers('accept-ranges', `${root}?format=tar`),
      listingHead: await headers('etag', `${root}/`, {}, 'HEAD'),
    }).toEqual({
      weights: [expect.stringContaining(CAR), 'application/x-tar'],
      download: [expect.stringMatching(/^attachment/), undefined],
      vary: ['Accept', undefined],
      tarRanges: ['none', undefined],
      listingHead: [expect.stringContaining('DirIndex'), undefined],
    })
    const scopes = await Promise.all(
      ['entity-bytes=0:0', 'dag-scope=entity', 'dag-scope=all'].map(async (query) =>
        (await ask(`${root}?format=car&${query}`)).map(({ body }) => body.length),
      ),
    )
    expect(scopes[0]).toEqual([scopes[1][1], scopes[2][1]])
  }, 120_000)

  describeWithFixtures('on published CAR files', () => {
    const HOLED = 'QmYhmPjhFjYFyaoiuNzYv8WGavpSRDwdHWe5B4M5du5Rtk'
    const PARTIAL = 'QmPDC11yLAbVw3dX5jMeEuSdk4BiVjSd9X87zaYRdVjzW3'

    it('answers alike', async () => {
      const pair = await gateways(async (fs) => {
        const roots = {}
        for (const name of readdirSync(join(FIXTURES, 'car')))
          roots[name] = (await fs.importCar(readFileSync(join(FIXTURES, 'car', name)), { pin: false })).roots
        return roots
      })
      const { filled, compare, ask } = pair
      const random = seededRandom(1)
      for (const [name, roots] of Object.entries(filled))
        for (const root of roots) {
          for (const query of ['raw', 'car&dag-scope=block']) await compare(`${root}?format=${query}`)
          if ([HOLED, PARTIAL].includes(String(root))) continue
          await compare(`${root}?format=car&car-dups=y`)
          // These have dag-pb that is not UnixFS, or a tree that tar cannot hold.
          if (!/^carv2-basic|^dir-with-dag-cbor/.test(name)) await compareTree(pair, root, random, 2)
        }

      const [mixed] = filled['dir-with-dag-cbor-with-links.car']
      await compareEntry(pair, `${mixed}/document`, { type: 'other', size: 1 }, random)
      await compareEntry(pair, `${mixed}/document/files/multiblock`, { type: 'file', size: 1026 }, random)
      for (const name of ['dag-cbor-traversal.car', 'dag-json-traversal.car'])
        for (const path of ['foo', 'foo/link', 'foo/link/bar', 'foo/link/bar/hello'])
          for (const query of ['', '?format=raw', '?format=car', '?format=car&dag-scope=entity'])
            await compare(`${filled[name][0]}/${path}${query}`)

      await compare(`${PARTIAL}?format=car&dag-scope=entity`)
      // Its index.html is absent.
      expect((await ask(`${PARTIAL}/`)).map(({ status }) => status)).toEqual([404, 200])
      expect((await ask(`${mixed}/document?format=tar`)).map(({ status }) => status)).toEqual([400, 500])
      expect((await ask(`${filled['carv2-basic.car']}`)).map(({ status }) => status)).toEqual([501, 500])
      expect((await ask(`${mixed}/document?format=json`)).map(({ status }) => status)).toEqual([406, 400])
      for (const bytes of ['0:1000', '2200:*'])
        await compare(`${HOLED}?format=car&dag-scope=entity&entity-bytes=${bytes}`)
      await compare(HOLED, { range: 'bytes=2200-' })
      const [ours, theirs] = await ask(`${HOLED}?format=car`)
      expect(ours.isBroken).toBe(true)
      expect(theirs.body.subarray(0, ours.body.length)).toEqual(ours.body)
      expect(String(theirs.body.subarray(ours.body.length))).toMatch(/^\s*\[Gateway Error/)
    }, 300_000)
  })
})
