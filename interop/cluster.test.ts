import { randomBytes } from 'node:crypto'
import { mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { unixfs } from '@stowage/unixfs'
import { base32upper } from 'multiformats/bases/base32'
import { CID } from 'multiformats/cid'
import { describe, expect, it, vi } from 'vitest'
import {
  clusterOn,
  eventually,
  formOf,
  HELLO,
  linesOf,
  metricOf,
  peerWith,
  relayedBy,
  restOf,
  SECRET,
} from '../packages/cluster/test/peers.js'
import { heldBy, on, read, WITH_GATEWAY } from '../packages/cluster/test/readers.js'
import { clientOf } from '../packages/http/test/client.js'
import { serverCertificate } from '../testing/certificates.js'
import { all, text } from '../testing/data.js'
import { describeWithEtcd, uniquePrefix, useEtcd } from '../testing/etcd.js'
import { tempFolder } from '../testing/folders.js'
import { run, start } from '../testing/processes.js'
import { STOWAGE, stowage } from '../testing/stowage.js'
import { thinned } from '../testing/sweeps.js'
import { describeWithKubo, Kubo } from './kubo.js'
import { KUBO } from './programs.js'

async function runningKubo() {
  const kubo = await Kubo.init()
  const daemon = await kubo.daemon()
  const [, , host, , port] = readFileSync(join(kubo.path, 'api'), 'utf8').split('/')
  return Object.assign(kubo, { running: daemon, url: `http://${host}:${port}` })
}

function fileOf(content) {
  const path = join(tempFolder(), 'file')
  writeFileSync(path, content)
  return path
}

/** The file in which Kubo keeps the first leaf of a root. */
async function leafFileOf(kubo, root) {
  const [leaf] = await kubo.lines('refs', root)
  const name = base32upper.baseEncode(CID.parse(leaf).multihash.bytes)
  return join(kubo.path, 'blocks', name.slice(-3, -1), `${name}.data`)
}

describeWithKubo('reading back with a peer on Kubo', () => {
  const listen = { ...WITH_GATEWAY.listen, proxy: '0' }

  it('its proxy and its gateway speak TLS', async () => {
    const [kubo, { cert, key, ca }] = [await runningKubo(), await serverCertificate(tempFolder())]
    const { urls } = await peerWith({ kubo: kubo.url, listen, tls: { cert, key: String(key) } })
    const proxy = clientOf(urls.proxy, {}, { ca })
    await proxy('POST /api/v0/add', ...(await formOf(['file', 'hello world\n'])))
    const answers = [
      await proxy(`POST /api/v0/cat?arg=${HELLO}`),
      await clientOf(urls.gateway, {}, { ca })(`GET /ipfs/${HELLO}`),
    ]
    expect(answers.map(({ text }) => text)).toEqual(['hello world\n', 'hello world\n'])
  })

  describeWithEtcd('beside a peer on a repo', () => {
    const etcd = useEtcd()

    it("each serves the other's pins, and neither serves the daemon's own", async () => {
      const [kubo, peers] = [await runningKubo(), await clusterOn(etcd, 'a', WITH_GATEWAY)]
      const [a, k] = [peers.a, await peers.join('k', { kubo: kubo.url, listen })]
      await eventually(async () => Object.keys(await a.statusOf(HELLO))).toHaveLength(2)
      for (const [holder, other] of [
        [a, k],
        [k, a],
      ]) {
        const content = randomBytes(700_000)
        const cid = await holder.add(content, on(holder))
        for (const peer of [holder, other]) expect(content.equals(await read(peer, cid))).toBe(true)
      }
      const [own] = await kubo.lines('add', '-Q', fileOf('only in the daemon'))
      expect([await read(a, own), await read(k, own)]).toEqual([404, 404])
    })

    it("it serves the other's block in the place of a damaged one, and all while its daemon is down", async () => {
      const [kubo, peers] = [await runningKubo(), await clusterOn(etcd, 'a', WITH_GATEWAY)]
      const [a, k] = [peers.a, await peers.join('k', { kubo: kubo.url, listen })]
      const content = randomBytes(700_000)
      const cid = await a.add(content)
      await heldBy(cid, a, k)
      writeFileSync(await leafFileOf(kubo, cid), 'damage')
      expect(content.equals(await read(k, cid))).toBe(true)
      await eventually(() => k.errorsOf(cid)).toMatch(/is damaged/)
      await kubo.running.kill()
      expect(content.equals(await read(k, cid))).toBe(true)
    })
  })
})

describeWithEtcd('three peers as processes', () => {
  const etcd = useEtcd()

  async function peerProcess(name, prefix, kubo) {
    const cwd = tempFolder()
    const config = `name = "${name}"\nsecret = "${SECRET}"\npeer_timeout = "3s"\n${kubo ? `kubo = "${kubo.url}"` : ''}
      [listen]\napi = 0\npinning = 0\npeers = 0\n${kubo ? 'proxy = 0' : ''}
      [etcd]\nendpoints = "${etcd.endpoints}"\nprefix = "${prefix}"`
    writeFileSync(join(cwd, 'peer.toml'), config)
    const peer = {
      name,
      async start() {
        const running = start(process.execPath, [STOWAGE, 'cluster', 'start', '--json', '-c', 'peer.toml'], {
          cwd,
          env: {},
        })
        return Object.assign(peer, restOf(JSON.parse(await running.nextLine()).api), { kill: running.kill })
      },
      async contentAfterGc(cid) {
        await peer.http('POST /ipfs/gc?local=true')
        return Buffer.from(
          kubo
            ? await kubo.bytes('cat', cid)
            : (await stowage(['--repo=stowage-cluster/repo', 'cat', cid], { cwd })).stdout,
        )
      },
    }
    return await peer.start()
  }

  async function survivesKills(kubos) {
    const prefix = uniquePrefix()
    const peers = []
    for (const [at, name] of [...'abc'].entries()) peers.push(await peerProcess(name, prefix, kubos[at]))
    const content = randomBytes(3_000_000)
    await eventually(async () => (await peers[2].http('GET /id')).json.cluster_peers).toHaveLength(3)
    // The first peer leads, and the second follows.
    const cid = await peers[2].add(content, 'replication=2&user-allocations=a,b')
    await eventually(() => peers[2].holdersOf(cid)).toEqual([...'ab'])

    for (const victim of thinned(peers.slice(0, 2).reverse(), 2, kubos.length)) {
      const others = peers.filter((peer) => peer !== victim)
      await victim.kill()
      expect((await others[0].statusOf(cid))[victim.name]).toBe('cluster_error')
      await eventually(() => others[0].holdersOf(cid)).toEqual(others.map(({ name }) => name))
      for (const peer of others) expect(content.equals(await peer.contentAfterGc(cid))).toBe(true)

      await victim.start()
      await eventually(async () => (await victim.http('GET /metrics')).text).toContain(
        'stowage_cluster_pins_held 0',
      )
      await expect(victim.contentAfterGc(cid)).rejects.toThrow(/no block|not found/)
    }
  }

  const TITLE = 'a file with two copies survives the kill of either holder, and has two again'
  describe('with repos of their own', () => it(TITLE, () => survivesKills([])))
  describeWithKubo('with Kubo daemons', () =>
    it(TITLE, async () => survivesKills([await runningKubo(), await runningKubo(), await runningKubo()])),
  )
})

describeWithEtcd('two peers', () => {
  const etcd = useEtcd()
  describeWithKubo('on one Kubo', () =>
    it('are refused', async () => {
      const peers = await clusterOn(etcd, 'a', { kubo: (await runningKubo()).url })
      await expect(peers.join('b')).rejects.toThrow(/already uses this Kubo/)
    }),
  )

  describeWithKubo('of which one has a Kubo', () =>
    it('pass a file with the hash BLAKE3 from a repo to Kubo, and one with BLAKE2b back', async () => {
      const [peers, kubo] = [await clusterOn(etcd, ''), await runningKubo()]
      const [a, b] = [await peers.join('a'), await peers.join('b', { kubo: kubo.url })]
      const file = fileOf(randomBytes(600_000))
      for (const [peer, hash] of [
        [a, 'blake3'],
        [b, 'blake2b-256'],
      ]) {
        const cid = await kubo.text('add', '-Q', '--only-hash', `--hash=${hash}`, file)
        expect(await peer.add(readFileSync(file), `hash=${hash}`)).toBe(cid)
        await eventually(() => peer.statusOf(cid)).toEqual({ a: 'pinned', b: 'pinned' })
        expect(readFileSync(file).equals(await kubo.bytes('cat', cid))).toBe(true)
      }
    }),
  )

  describeWithKubo('with a scrub on Kubo', () =>
    it('rebalance onto it, mend a block that it loses, and show one that it will not replace', async () => {
      const [peers, kubo] = [await clusterOn(etcd, 'a'), await runningKubo()]
      const cids = []
      for (const _ of 'xy') cids.push(await peers.a.add(randomBytes(600_000), 'replication=1'))
      const b = await peers.join('b', { kubo: kubo.url, scrubInterval: 200 })
      await eventually(async () => linesOf(await b.http('POST /allocations/rebalance'))).toMatchObject([
        { to: [b.id] },
      ])
      const [cid] = cids
      await b.http(`POST /pins/${cid}?replication=2`)
      await eventually(() => b.holdersOf(cid)).toEqual([...'ab'])

      const file = await leafFileOf(kubo, cid)
      const sound = readFileSync(file)
      writeFileSync(file, 'damage')
      await eventually(() => b.errorsOf(cid)).toMatch(/is damaged/)
      expect(await metricOf(b, 'pins_damaged')).toBe(1)
      rmSync(file)
      await eventually(() => metricOf(b, 'pins_damaged')).toBe(0)
      expect([sound.equals(readFileSync(file)), await metricOf(b, 'pins_mended_total')]).toEqual([true, 1])
    }),
  )

  describeWithKubo('with a Kubo each', () =>
    it('give up a copy only once the other is whole, as the command drives them', async () => {
      const [peers, kubos] = [await clusterOn(etcd, ''), [await runningKubo(), await runningKubo()]]
      const a = await peers.join('a', { kubo: kubos[0].url })
      const b = await peers.join('b', { kubo: kubos[1].url })
      const cluster = async (...args) =>
        text((await stowage(['cluster', ...args, `--api=${a.urls.api}`])).stdout).trim()
      const content = randomBytes(600_000)
      const cid = await cluster('add', '-Q', '--wait', '--cid-version=1', '--replication=2', fileOf(content))

      rmSync(await leafFileOf(kubos[0], cid))
      await cluster('pin', 'add', '--replication=1', '--allocations=a', cid)
      await eventually(() => kubos[1].text('pin', 'ls')).not.toContain(cid)
      await cluster('gc')
      expect(content.equals(await kubos[0].bytes('cat', cid))).toBe(true)

      // Kubo does not write over a block that it has, so the other copy stays until that file is deleted.
      await cluster('pin', 'add', '--wait', '--replication=2', cid)
      const file = await leafFileOf(kubos[1], cid)
      writeFileSync(file, 'damage')
      await cluster('pin', 'add', '--replication=1', '--allocations=b', cid)
      await eventually(() => b.errorsOf(cid)).toMatch(/is damaged.*Delete its file/)
      await cluster('gc')
      expect(content.equals(await kubos[0].bytes('cat', cid))).toBe(true)
      rmSync(file)
      await cluster('recover', cid)
      await eventually(() => kubos[0].text('pin', 'ls')).not.toContain(cid)
      expect(content.equals(await kubos[1].bytes('cat', cid))).toBe(true)
    }),
  )
})

it('cluster gc fails with the reason of a repo that refuses to collect', async () => {
  const peer = await peerWith()
  vi.spyOn(peer.repo, 'gc').mockImplementation(() => {
    throw Object.assign(new Error('The pins are unknown.'), { code: 'ERR_UNKNOWN_ROOTS' })
  })
  await expect(
    run(process.execPath, [STOWAGE, 'cluster', 'gc', `--api=${peer.urls.api}`]),
  ).rejects.toMatchObject({ code: 1, stdout: expect.stringContaining('The pins are unknown.') })
})

describeWithKubo('a peer and Kubo', () => {
  const settled = (peer, cid, status) => eventually(() => peer.statusOf(cid)).toEqual({ one: status })

  it('serves ipfs pin remote', async () => {
    const token = 'a-token-of-some-length'
    const [peer, kubo] = [await peerWith({ token }), await Kubo.init()]
    const rest = restOf(peer.urls.api, { authorization: `Bearer ${token}` })
    const remote = (command) => kubo.text('pin', 'remote', ...command.split(' '))
    await remote(`service add ours ${peer.urls.pinning} ${token}`)
    await remote(`service add wrong ${peer.urls.pinning} not-the-token`)
    await rest.add('hello world\n', 'name=uploaded')
    // More than Kubo asks for at once.
    for (let n = 0; n < 12; n++) await rest.add(`${n}`)

    expect(await remote(`add --service=ours --name=wanted ${HELLO}`)).toMatch(
      /Name:\s+wanted\nStatus:\s+pinned/,
    )
    expect(await remote('ls --service=ours --name=wanted')).toBe(`${HELLO}\tpinned\twanted`)
    expect((await remote('ls --service=ours')).split('\n')).toHaveLength(14)
    expect(await remote('service ls --stat')).toMatch(/ours\s+\S+\s+0\/0\/14\/0/)
    await expect(
      remote('add --service=ours bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku'),
    ).rejects.toThrow(/failed to pin/)
    await expect(remote('ls --service=wrong')).rejects.toThrow(/401/)
    await remote('rm --service=ours --name=wanted')
    expect(await remote(`ls --service=ours --cid=${HELLO}`)).toBe(`${HELLO}\tpinned\tuploaded`)
  })

  it.each(['a repo', 'Kubo'])(
    "fetches a new file for ipfs pin remote add from that Kubo's gateway, into %s",
    async (storage) => {
      const [client, own] = [await runningKubo(), storage === 'Kubo' ? await runningKubo() : undefined]
      const fetchFrom = [readFileSync(join(client.path, 'gateway'), 'utf8').trim()]
      const [peer, content] = [await peerWith({ fetchFrom, kubo: own?.url }), randomBytes(3_000_000)]
      const cid = await client.text('add', '-Q', fileOf(content))
      await client.text('pin', 'remote', 'service', 'add', 'ours', peer.urls.pinning, 'any')
      expect(await client.text('pin', 'remote', 'add', '--service=ours', cid)).toMatch(/Status:\s+pinned/)
      await client.running.kill()
      await peer.http('POST /ipfs/gc')
      const read = own ? await own.bytes('cat', cid) : Buffer.concat(await all(unixfs(peer.repo).cat(cid)))
      expect(content.equals(read)).toBe(true)
    },
  )

  it("turns ipfs add and pin into the cluster's, and passes the rest on", async () => {
    const kubo = await runningKubo()
    const peer = await peerWith({ kubo: kubo.url })
    const api = `--api=/ip4/127.0.0.1/tcp/${new URL(peer.urls.proxy).port}`
    const ipfs = (...args) => kubo.text(api, ...args)
    const top = join(tempFolder(), 'top')
    mkdirSync(join(top, 'empty'), { recursive: true })
    writeFileSync(join(top, 'a b+é'), randomBytes(600_000))
    writeFileSync(join(top, 'hello'), 'hello world\n')

    const flags = ['add', '-r', '-w', '--progress=false', '--cid-version=1', top]
    const added = await ipfs(...flags)
    expect(added.split('\n').sort()).toEqual(await kubo.lines(...flags, '--only-hash'))
    const root = added.split('\n').at(-1).split(' ')[1]
    expect(await ipfs('add', '-Q', '--pin=false', fileOf('hello world\n'))).toBe(HELLO)
    expect((await peer.pins()).map(({ cid }) => cid)).toEqual([root])

    expect(await ipfs('pin', 'add', '--name=greeting', HELLO)).toBe(`pinned ${HELLO} recursively`)
    await settled(peer, HELLO, 'pinned')
    for (const more of [[], ['--stream']])
      expect((await ipfs('pin', 'ls', '--names', ...more)).split('\n').sort()).toEqual([
        `${HELLO} recursive greeting`,
        `${root} recursive`,
      ])
    await kubo.text('repo', 'gc')
    expect(await ipfs('cat', `${root}/top/hello`)).toBe('hello world')
    await expect(ipfs('cat', `${root}/absent`)).rejects.toThrow(/no link named/)

    await expect(ipfs('pin', 'update', HELLO, root)).rejects.toThrow(/no pin update/)
    const piped = run(KUBO, [api, 'pin', 'rm'], { env: kubo.env })
    piped.child.stdin.end(`${HELLO}\n`)
    expect((await piped).stdout).toBe(`unpinned ${HELLO}\n`)
    await settled(peer, HELLO, 'unpinned')
    await expect(ipfs('pin', 'ls', HELLO)).rejects.toThrow(/not part of the pinset/)
    expect(
      (await clientOf(peer.urls.proxy)('POST /api/v0/id', '', { origin: 'http://page.test' })).status,
    ).toBe(403)
    expect(text((await stowage(['block', 'ls', `--repo=${peer.data}/repo`])).stdout)).toBe('')
  })

  it("leaves the owner's pins in Kubo alone, and mends its own", async () => {
    const kubo = await runningKubo()
    const peer = await peerWith({ kubo: kubo.url })
    const add = (content, ...flags) => kubo.text('add', '-Q', ...flags, fileOf(content))
    const [before, direct] = [
      await add('before', '--pin-name=mine'),
      await add(randomBytes(600_000), '--pin=false'),
    ]
    await kubo.text('pin', 'add', '-r=false', direct)
    const [after, drifts] = [await peer.add('after'), await peer.add('drifts')]
    await kubo.text('pin', 'add', after)
    const owners = (await kubo.lines('pin', 'ls', '--names')).filter((line) => !/indirect|stowage/.test(line))
    const cids = [before, direct, after, drifts]
    for (const cid of cids) await peer.http(`POST /pins/${cid}`)
    await kubo.text('pin', 'rm', drifts)
    for (const cid of cids) await settled(peer, cid, 'pinned')
    await kubo.text('repo', 'gc')
    expect(await Promise.all(cids.map(async (cid) => (await kubo.bytes('cat', cid)).length))).toEqual([
      6, 600_000, 5, 6,
    ])

    for (const cid of cids) await peer.http(`DELETE /pins/${cid}`)
    for (const cid of cids) await settled(peer, cid, 'unpinned')
    expect(await kubo.lines('pin', 'ls', '--names')).toEqual(owners)

    await peer.http(`POST /pins/${HELLO}`)
    await eventually(() => peer.errorsOf(HELLO)).toMatch(/No peer has given.*Kubo refused/)
  })
})

describeWithKubo('a pin that stands in Kubo', () => {
  const content = randomBytes(600_000)
  const rests = (peer) =>
    eventually(async () => (await peer.http('GET /metrics')).text).toContain('unsettled 0')
  const namesIn = async (kubo) =>
    (await kubo.lines('pin', 'ls', '--names')).filter((line) => !/indirect/.test(line))

  it('outlasts an upload of the same file whose client leaves while Kubo would walk it', async () => {
    const [kubo, client] = [await runningKubo(), new AbortController()]
    let leaf: string | undefined
    const url = await relayedBy(kubo.url, async (path, pass) => {
      if (leaf === undefined || !path.includes('pin/add')) return await pass()
      // Without a leaf the walk is sure to end early, as it does when the connection closes in time.
      client.abort()
      renameSync(leaf, `${leaf}.away`)
      await pass(() => renameSync(`${leaf}.away`, leaf as string))
    })
    const peer = await peerWith({ kubo: url })
    const cid = await peer.add(content)
    await rests(peer)
    const before = await namesIn(kubo)
    leaf = await leafFileOf(kubo, cid)
    const [body, headers] = await formOf(['file', content])
    const options = { method: 'POST', body, headers, signal: client.signal }
    await Promise.allSettled([fetch(`${peer.urls.api}/add`, options).then((answer) => answer.text())])
    await peer.http(`POST /pins/${cid}/recover`)
    await rests(peer)
    await peer.http('POST /ipfs/gc')
    expect([await namesIn(kubo), content.equals(await kubo.bytes('cat', cid))]).toEqual([before, true])
  })

  it('is not taken for an upload of its file if a leaf is damaged', async () => {
    const kubo = await runningKubo()
    const peer = await peerWith({ kubo: kubo.url })
    const cid = await kubo.text('add', '-Q', '--cid-version=1', fileOf(content))
    writeFileSync(await leafFileOf(kubo, cid), 'damage')
    const answer = await peer.http('POST /add?cid-version=1', ...(await formOf(['file', content])))
    expect([answer.text, await peer.pins()]).toEqual([expect.stringMatching(/is damaged/), []])
  })

  it('keeps its blocks at every step of a change of name or mode', async () => {
    const kubo = await runningKubo()
    const call = (command) => clientOf(kubo.url)(`POST /api/v0/${command}`)
    const remade = []
    const url = await relayedBy(kubo.url, async (path, pass) => {
      const cid = new URL(path, kubo.url).searchParams.get('arg')
      if (path.includes('pin/add') && (await call(`pin/ls?type=recursive&arg=${cid}`)).status === 200)
        remade.push(cid)
      await pass(() => path.includes('pin/rm') && call('repo/gc'))
    })
    // One after the other, because Kubo's GC would take the block of a pin that is about to be made.
    async function pinAll(peer, cids, query = '') {
      for (const cid of cids) {
        await peer.http(`POST /pins/${cid}?${query}`)
        await eventually(() => peer.holdersOf(cid)).toEqual(['one'])
        await rests(peer)
      }
    }
    const owned = await kubo.text('add', '-Q', '--pin-name=mine', fileOf('owned'))
    const earlier = await peerWith({ kubo: url })
    const cid = await earlier.add(content)
    await pinAll(earlier, [owned])
    const before = await namesIn(kubo)
    await earlier.close()

    const peer = await peerWith({ kubo: url })
    await pinAll(peer, [cid, owned])
    const after = await namesIn(kubo)
    const idIn = (names) => /stowage-cluster:(\w+)/.exec(names.join())[1]
    expect(idIn(after)).not.toBe(idIn(before))
    expect([after, remade]).toEqual([before.map((line) => line.replace(idIn(before), idIn(after))), []])
    expect(content.equals(await kubo.bytes('cat', cid))).toBe(true)

    // As a peer finds it that was stopped while the pin was removed and made again as direct.
    const direct = await kubo.text('add', '-Q', `--pin-name=stowage-cluster:${idIn(after)}`, fileOf('direct'))
    await pinAll(peer, [direct], 'mode=direct')
    expect(await namesIn(kubo)).toContain(`${direct} direct stowage-cluster:${idIn(after)}`)
    expect(await kubo.text('cat', direct)).toBe('direct')
  })
})
