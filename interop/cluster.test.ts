import { randomBytes } from 'node:crypto'
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, it } from 'vitest'
import { clientOf } from '../packages/cluster/test/http.js'
import { clusterOn, eventually, HELLO, peerWith, restOf, SECRET } from '../packages/cluster/test/peers.js'
import { text } from '../testing/data.js'
import { describeWithEtcd, uniquePrefix, useEtcd } from '../testing/etcd.js'
import { tempFolder } from '../testing/folders.js'
import { run, start } from '../testing/processes.js'
import { shareOf } from '../testing/shares.js'
import { STOWAGE, stowage } from '../testing/stowage.js'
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

    for (const victim of shareOf(peers.slice(0, 2).reverse(), kubos.length)) {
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
