// `stowage gateway` beside Kubo, and with Kubo and Helia as its clients.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { Repo } from '@stowage/repo'
import { mfs, unixfs } from '@stowage/unixfs'
import { expect, it } from 'vitest'
import { clusterOn } from '../packages/cluster/test/peers.js'
import { on, WITH_GATEWAY } from '../packages/cluster/test/readers.js'
import { serverCertificate } from '../testing/certificates.js'
import { bytes } from '../testing/data.js'
import { describeWithEtcd, useEtcd } from '../testing/etcd.js'
import { PROJECT, snapshot, tempFolder } from '../testing/folders.js'
import { run, start } from '../testing/processes.js'
import { startGateway } from '../testing/stowage.js'
import { describeWithKubo, Kubo } from './kubo.js'
import { describeWithPeers } from './peers.js'
import { KUBO, NODE_24, PEERS } from './programs.js'

/** Several blocks long. */
const TEXT = Array.from({ length: 150_000 }, (_, at) => at).join(' ')

async function repoWithText() {
  const repo = new Repo(join(tempFolder(), 'repo'))
  await repo.init()
  await repo.open()
  const { cid } = await unixfs(repo).add(bytes(TEXT))
  const tree = mfs(repo)
  await tree.cp(`/ipfs/${cid}`, '/docs/numbers.txt', { parents: true })
  await tree.write('/index.html', bytes('<h1>Hello</h1>'))
  const root = await tree.root()
  await repo.close()
  return { path: repo.path, root }
}

/** A daemon with the manual's settings, by which it knows no address but the gateway's. */
async function kuboFetchingFrom(url, env) {
  const [, settings] = /^```console\n(.*?)^```/ms.exec(
    readFileSync(join(PROJECT, 'docs/gateway-server.md'), 'utf8'),
  )
  const kubo = new Kubo(join(tempFolder(), 'repo'))
  const script = `ipfs() { "$KUBO" "$@"; }\n${settings.replace('http://127.0.0.1:7080', url)}`
  await run('sh', ['-ec', script], { env: { ...kubo.env, KUBO } })
  const config = JSON.parse(readFileSync(join(kubo.path, 'config'), 'utf8'))
  expect(config).toMatchObject({
    Bootstrap: [],
    AutoConf: { Enabled: false },
    Discovery: { MDNS: { Enabled: false } },
    Ipns: { DelegatedPublishers: [] },
    Routing: { Type: 'delegated', DelegatedRouters: [`${url}/routing/v1/providers`] },
  })
  const daemon = start(KUBO, ['daemon'], { env: { ...kubo.env, ...env } })
  while ((await daemon.nextLine()) !== 'Daemon is ready');
  return kubo
}

describeWithEtcd("a cluster's gateway", () => {
  const etcd = useEtcd()
  describeWithKubo('and Kubo', () => {
    it('a daemon fetches a file from a peer that holds none of it', async () => {
      const { a, b } = await clusterOn(etcd, 'ab', WITH_GATEWAY)
      const cid = await a.add(TEXT, on(a))
      const kubo = await kuboFetchingFrom(b.urls.gateway)
      expect(String(await kubo.rpcBytes(`cat?arg=${cid}&timeout=60s`)) === TEXT).toBe(true)
    })
  })
})

describeWithKubo('stowage gateway and Kubo', () => {
  it.each(['plain HTTP', 'TLS and HTTP/2'])(
    'a daemon finds a file there, and fetches it by %s',
    async (kind) => {
      const { path, root } = await repoWithText()
      const { flags = [], caFile } = kind === 'plain HTTP' ? {} : await serverCertificate(tempFolder())
      const { url, remarks } = await startGateway(path, ...flags)
      const kubo = await kuboFetchingFrom(url, { SSL_CERT_FILE: caFile })
      expect(String(await kubo.rpcBytes(`cat?arg=${root}/docs/numbers.txt&timeout=60s`)) === TEXT).toBe(true)
      expect(remarks).toEqual([])
    },
  )

  it.each(['flatfs', 'pebbleds', 'badgerds'])(
    'follows a daemon on %s, and changes no byte',
    async (profile) => {
      const kubo = await Kubo.init(profile)
      const daemon = await kubo.daemon()
      const gateways = await Promise.all([startGateway(kubo.path), startGateway(kubo.path, '--only-kept')])
      const answersTo = (cid) =>
        Promise.all(
          gateways.map(async ({ url }) => {
            const response = await fetch(`${url}/ipfs/${cid}`)
            return (await response.text()) === TEXT || response.status
          }),
        )
      const [{ Hash: cid }] = await kubo.rpc('add?only-hash', TEXT)
      expect(await answersTo(cid)).toEqual([404, 404])
      await kubo.rpc('add', TEXT)
      await expect.poll(() => answersTo(cid)).toEqual([true, true])
      await kubo.rpc(`pin/rm?arg=${cid}`)
      await expect.poll(() => answersTo(cid)).toEqual([true, 404])
      await kubo.rpc(`pin/add?arg=${cid}`)
      await daemon.kill('SIGTERM')

      const before = snapshot(kubo.path)
      await expect.poll(() => answersTo(cid)).toEqual([true, true])
      await Promise.all(gateways.map(({ kill }) => kill('SIGTERM')))
      expect(snapshot(kubo.path)).toEqual(before)
    },
  )
})

describeWithPeers('@helia/verified-fetch', () => {
  it('reads files, a range and an index page from stowage gateway, and contacts nothing else', async () => {
    const { path, root } = await repoWithText()
    const { url } = await startGateway(path)
    const asked = ['docs/numbers.txt bytes=262140-262149', 'docs/numbers.txt', '', 'absent']
    const args = [
      join(PEERS, 'verified-fetch.js'),
      url,
      ...asked.map((rest) => `ipfs://${root.toV1()}/${rest}`),
    ]
    const { stdout } = await run(NODE_24, args, { env: {}, maxBuffer: 2 ** 24 })
    expect(JSON.parse(stdout)).toMatchObject({
      answers: [
        { status: 206, text: TEXT.slice(262_140, 262_150) },
        { status: 200, text: TEXT },
        { status: 200, text: '<h1>Hello</h1>' },
        { status: 404 },
      ],
      contacted: [new URL(url).host],
    })
  })
})
