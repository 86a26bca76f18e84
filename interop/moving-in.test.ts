import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { LevelDatastore } from '@stowage/datastore-level'
import { Repo } from '@stowage/repo'
import { expect, it, onTestFinished } from 'vitest'
import { cbor, collected, hashesOf, leaves, pinsOf, stored, tree } from '../testing/dags.js'
import { all, block, errorOf, key, text } from '../testing/data.js'
import { snapshot, tempFolder } from '../testing/folders.js'
import { contentsOf, killAtEachStep } from '../testing/moves.js'
import { thinned } from '../testing/sweeps.js'
import { describeWithKubo, Kubo } from './kubo.js'
import { describeWithPeers, madeBy } from './peers.js'

const [deep, direct, mfs, shallow] = ['deep', 'direct', 'mfs', 'shallow'].map((name) => tree(name))
const [document, loose] = [cbor(block('linked')), leaves(70)]
const blocks = [
  ...[deep, direct, mfs, shallow].flatMap((dag) => dag.blocks),
  document,
  block('linked'),
  ...loose,
]
const pinsWith = (deepCid) => [
  { cid: String(deepCid), metadata: { owner: 'me', copies: 2 } },
  { cid: String(document.cid) },
  { cid: String(direct.cid), depth: 0 },
]
const listed = (deepCid) => [`${deepCid} recursive`, `${document.cid} recursive`, `${direct.cid} direct`]

function repoAt(path) {
  const repo = new Repo(path)
  onTestFinished(() => repo.close())
  return repo
}

async function jsIpfsRepo(version) {
  const donor = repoAt(join(tempFolder(), 'donor'))
  await donor.init()
  // The sections in which js-ipfs's defaults differ from Kubo's.
  const config = {
    Identity: await donor.config.get('Identity'),
    Addresses: { Swarm: [], API: '/ip4/127.0.0.1/tcp/5002', RPC: '/ip4/127.0.0.1/tcp/5003', Delegates: [] },
    Discovery: { MDNS: { Enabled: false, Interval: 10 }, webRTCStar: { Enabled: true } },
    Pubsub: { Router: 'gossipsub', Enabled: true },
    Swarm: { ConnMgr: { LowWater: 50, HighWater: 200 }, DisableNatPortMap: false },
    Routing: { Type: 'dhtclient' },
    Keychain: { DEK: { keyLength: 64, iterationCount: 10_000, salt: 'salt', hash: 'sha2-512' } },
  }
  const keys = { '/info/My Key': '{"name":"My Key"}', '/pkcs8/My Key': 'encrypted' }
  const made = { config, version, blocks, keys, pins: pinsWith(deep.cid.toV0()), mfsRoot: String(mfs.cid) }
  return { repo: repoAt(await madeBy('js-ipfs', made)), config }
}

describeWithPeers('a repo that ipfs-repo 17 wrote', () => {
  it.each(thinned([10, 11, 12], 3))(
    'at version %i is refused, and migrated with its pins, MFS root and keys',
    async (version) => {
      const { repo, config } = await jsIpfsRepo(version)
      expect(await repo.version.get()).toBe(version)
      expect(existsSync(join(repo.path, 'local/filesroot'))).toBe(version === 10)
      await expect(repo.open()).rejects.toThrow(/is a js-ipfs repo.*Call migrate\(\)/)
      const progress = []
      await repo.migrate({ onProgress: (step) => progress.push(step) })
      expect(progress).toContainEqual({ part: 'pins', phase: 'verify', count: 3 })
      await repo.migrate({ onProgress: () => expect.unreachable() })

      await repo.open()
      expect(await repo.version.get()).toBe(18)
      expect(await repo.config.getAll()).toMatchObject(config)
      expect(await pinsOf(repo)).toEqual(listed(deep.cid.toV0()).sort())
      expect(await all(repo.pins.ls({ cid: deep.cid.toV0() }))).toMatchObject([
        { metadata: { owner: 'me', copies: 2 } },
      ])
      expect(text(await repo.keys.get(key('/pkcs8/My Key')))).toBe('encrypted')
      expect(await stored(repo)).toEqual(hashesOf(blocks))
      expect(await collected(repo)).toEqual(
        hashesOf([...loose, ...shallow.blocks, ...direct.blocks.slice(1)]),
      )
      for (const name of ['config', 'config.js-ipfs', 'keys'])
        expect(statSync(join(repo.path, name)).mode & 0o77).toBe(0)
    },
  )

  it('is left as it is at a version that cannot be migrated', async () => {
    const { repo } = await jsIpfsRepo(12)
    writeFileSync(join(repo.path, 'version'), '9')
    const before = snapshot(repo.path)
    await expect(repo.migrate()).rejects.toThrow(/has version 9, but only 10 to 12 can be migrated/)
    expect(snapshot(repo.path)).toEqual(before)
  })

  it('can be killed at each step of its migration, and never opens without its pins', async () => {
    const { repo } = await jsIpfsRepo(10)
    const results = []
    const kills = await killAtEachStep(repo.path, 'repo.migrate()', async (copy) => {
      await contentsOf(copy).then(
        (contents) => results.push(contents),
        (error) => expect(error.message).toMatch(/migrate\(\)/),
      )
      await copy.migrate()
      results.push(await contentsOf(copy))
    })
    expect(kills).toBeGreaterThan(6)
    expect([results[0].pins.length, results[0].datastore.length]).toEqual([3, 1])
    for (const contents of results) expect(contents).toEqual(results[0])
  })

  describeWithKubo('once migrated', () => {
    it('opens in Kubo, which keeps its pins and MFS', async () => {
      const { repo, config } = await jsIpfsRepo(12)
      await repo.migrate()
      const kubo = new Kubo(repo.path)
      expect((await kubo.json('id')).ID).toBe(config.Identity.PeerID)
      await kubo.text('repo', 'gc')
      expect(await kubo.lines('pin', 'ls')).toEqual(expect.arrayContaining(listed(deep.cid.toV0())))
      expect(await kubo.text('files', 'read', '/000000/000001')).toBe('mfs 1')
      expect(await kubo.text('pin', 'verify')).toBe('')
    })
  })
})

describeWithPeers('the folders of a Helia node', () => {
  const PINS = [...listed(deep.cid), `${shallow.cid} direct`, `${shallow.inner.cid} direct`].sort()
  async function helia() {
    const path = await madeBy('helia', {
      blocks,
      pins: [...pinsWith(deep.cid), { cid: String(shallow.cid), depth: 1 }],
    })
    const repo = repoAt(join(tempFolder(), 'repo'))
    await repo.init()
    return { repo, from: { blocks: join(path, 'blocks'), datastore: join(path, 'datastore') } }
  }

  it('are imported with their pins and MFS root, beside a GC, and left as they are', async () => {
    const { repo, from } = await helia()
    const datastore = new LevelDatastore(from.datastore)
    await datastore.open()
    await datastore.put(key('/locals/filesroot'), mfs.cid.bytes)
    const before = snapshot(from.blocks)
    await repo.open()
    const runs = []
    await repo.importHelia({
      ...from,
      datastore,
      onProgress: ({ part }) => part === 'blocks' && runs.push(collected(repo)),
    })
    await datastore.close()
    expect(await Promise.all(runs)).toEqual([[], [], [], []])
    expect(await stored(repo)).toEqual(hashesOf(blocks))
    expect(await pinsOf(repo)).toEqual([...PINS, `${mfs.cid} recursive`].sort())
    expect(await all(repo.pins.ls({ cid: deep.cid }))).toMatchObject([
      { metadata: { owner: 'me', copies: 2 } },
    ])
    expect(snapshot(from.blocks)).toEqual(before)
  })

  it("keep their pins' blocks from GC when Helia's datastore is the repo's", async () => {
    const { repo, from } = await helia()
    await using shared = new Repo(repo.path, {
      storageBackends: { datastore: new LevelDatastore(from.datastore) },
    })
    await shared.open()
    await shared.importHelia({ blocks: from.blocks })
    expect(await collected(shared)).toEqual(
      hashesOf([...loose, ...mfs.blocks, ...shallow.files, ...direct.blocks.slice(1)]),
    )
  })

  it('are imported but for a damaged block and its pin, which are named', async () => {
    const { repo, from } = await helia()
    const name = readdirSync(from.blocks, { recursive: true }).find(
      (name) => name.endsWith('.data') && readFileSync(join(from.blocks, name), 'utf8') === 'linked',
    )
    writeFileSync(join(from.blocks, name), 'broken')
    await repo.open()
    const error = await errorOf(repo.importHelia(from))
    expect(error.code).toBe('ERR_MOVE_FAILED')
    expect(error.message.split('\n').slice(1)).toEqual([
      expect.stringContaining(`${name} is damaged`),
      expect.stringContaining(`the pin ${document.cid}`),
    ])
    expect(await pinsOf(repo)).toEqual(PINS.filter((pin) => !pin.startsWith(document.cid)))
    await expect(repo.importHelia({ ...from, datastore: from.blocks })).rejects.toThrow(/no LevelDB at/)
    await expect(repo.importHelia({ blocks: `${from.blocks}-typo` })).rejects.toThrow(/no folder/)
    await expect(repo.importHelia({ blocks: from.datastore })).rejects.toThrow(/no block/)
  })

  it('can be imported again after a kill at each step', async () => {
    const { repo, from } = await helia()
    const call = `repo.open().then(() => repo.importHelia(${JSON.stringify(from)})).then(() => repo.close())`
    const kills = await killAtEachStep(repo.path, call, async (copy) => {
      await copy.open()
      expect(await all(copy.verify())).toEqual([])
      await copy.importHelia(from)
      expect([await stored(copy), await pinsOf(copy)]).toEqual([hashesOf(blocks), PINS])
      await copy.close()
    })
    expect(kills).toBeGreaterThan(2)
  })
})
