import { createHash } from 'node:crypto'
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { FlatfsDatastore } from '@stowage/datastore-flatfs'
import { Repo } from '@stowage/repo'
import { CID } from 'multiformats/cid'
import { expect, it, onTestFinished } from 'vitest'
import { all, block, bytes, fill, key, keysOf, text } from '../testing/data.js'
import { apparentSize, filesIn, flatfsSize, snapshot, tempFolder } from '../testing/folders.js'
import { startHolder } from '../testing/lock-holder.js'
import { run, startScript } from '../testing/processes.js'
import { describeWithKubo, Kubo } from './kubo.js'

const hello = block('hello')
const blocksOf = (count, name) =>
  Array.from({ length: count }, (_, n) => block(`${name} ${n} `.repeat(n + 1)))

async function opened(path, options) {
  const repo = new Repo(path, options)
  onTestFinished(() => repo.close())
  await repo.open()
  return repo
}

async function ours(config) {
  const path = join(tempFolder(), 'repo')
  await new Repo(path).init(config)
  return { repo: await opened(path), kubo: new Kubo(path) }
}

function fileOf(content) {
  const path = join(tempFolder(), 'file')
  writeFileSync(path, content)
  return path
}

/** Small files, and one of several chunks, none alike. */
function folderOf(name) {
  const path = tempFolder()
  mkdirSync(join(path, 'sub'))
  for (const [n, { bytes }] of blocksOf(30, name).entries())
    writeFileSync(join(path, n % 2 ? 'sub' : '', `${n}.txt`), bytes)
  writeFileSync(
    join(path, 'large.bin'),
    createHash('shake256', { outputLength: 1_000_000 }).update(name).digest(),
  )
  return path
}

/** Holds both programs' figures against what is on disk. */
async function expectRightFigures(path, first) {
  const blocks = join(path, 'blocks')
  const count = filesIn(blocks).filter((file) => file.endsWith('.data')).length
  const checks = {
    async stowage() {
      const repo = await opened(path)
      const { numObjects, repoSize } = await repo.stat()
      expect([numObjects, repoSize]).toEqual([
        count,
        flatfsSize(blocks) + apparentSize(join(path, 'datastore')),
      ])
      await repo.close()
    },
    async kubo() {
      const { NumObjects, RepoSize } = await new Kubo(path).json('repo', 'stat')
      expect(NumObjects).toBe(count)
      expect(JSON.parse(readFileSync(join(blocks, 'diskUsage.cache'), 'utf8')).diskUsage).toBe(
        flatfsSize(blocks),
      )
      // LevelDB writes a few lines to its diary between Kubo's measurement and this one.
      expect(Math.abs(RepoSize - flatfsSize(blocks) - apparentSize(join(path, 'datastore')))).toBeLessThan(
        1024,
      )
    },
  }
  for (const program of first === 'kubo' ? ['kubo', 'stowage'] : ['stowage', 'kubo']) await checks[program]()
}

describeWithKubo('Kubo and Stowage on one repo', () => {
  it('Kubo reads the blocks, config and identity of a repo that Stowage made', async () => {
    const { repo, kubo } = await ours({ Datastore: { StorageMax: '2GiB' } })
    const blocks = [...blocksOf(20, 'ours'), block('')]
    await all(repo.blocks.putMany(blocks))
    await repo.config.set(['Gateway', 'PublicGateways', 'a.example'], { Paths: ['/ipfs'] })
    await repo.config.set('App.Name', 'Zoë <&>')
    const peerId = await repo.config.get('Identity.PeerID')
    await repo.close()

    for (const { cid, bytes } of blocks.slice(-3))
      expect(await kubo.bytes('block', 'get', `${cid}`)).toEqual(bytes)
    expect(await kubo.lines('refs', 'local')).toEqual(
      expect.arrayContaining(blocks.map(({ cid }) => `${cid}`)),
    )
    expect(await kubo.text('repo', 'verify')).toMatch(/all blocks validated/)
    expect(JSON.parse(await kubo.text('config', 'Gateway.PublicGateways'))).toEqual({
      'a.example': { Paths: ['/ipfs'] },
    })
    expect(await kubo.text('config', 'App.Name')).toBe('Zoë <&>')
    expect((await kubo.json('id')).ID).toBe(peerId)
    expect((await kubo.json('repo', 'stat')).StorageMax).toBe(2 * 2 ** 30)
    await kubo.text('config', '--json', 'Datastore.HashOnRead', 'true')
    expect([await repo.config.get('Datastore.HashOnRead'), await repo.config.get('App.Name')]).toEqual([
      true,
      'Zoë <&>',
    ])
  })

  it("a new repo's settings are those of ipfs init, but for its identity and flushed blocks", async () => {
    const kubo = new Kubo(join(tempFolder(), 'repo'))
    await kubo.text('init')
    const settingsOf = (value, path = '') => {
      if (typeof value !== 'object' || value === null)
        return value && !path.startsWith('.Identity') ? [`${path} = ${value}`] : []
      return Object.entries(value).flatMap(([name, item]) =>
        settingsOf(item, `${path}.${Array.isArray(value) ? '*' : name}`),
      )
    }
    const theirs = settingsOf(await new Repo(kubo.path).config.getAll())
    expect(settingsOf(await (await ours()).repo.config.getAll()).sort()).toEqual(
      [...theirs, '.Datastore.Spec.mounts.*.sync = true'].sort(),
    )
  })

  it('Stowage reads every block of a folder that Kubo added, and its pin', async () => {
    const kubo = await Kubo.init()
    const root = await kubo.text('add', '-r', '-Q', folderOf('theirs'))
    const references = [root, ...(await kubo.lines('refs', '-r', '-u', root))].map((cid) => CID.parse(cid))
    const local = await kubo.lines('refs', 'local')
    expect(references.length).toBe(37)

    const repo = await opened(kubo.path)
    for await (const { cid, bytes } of repo.blocks.getMany(references))
      expect(block(bytes).cid.multihash).toEqual(cid.multihash)
    expect((await all(repo.blocks.list())).map(String).sort()).toEqual(local)
    const index = `/pins/index/cidRindex/u${Buffer.from(references[0].bytes).toString('base64url')}`
    expect(await keysOf(repo.datastore, { under: key(index) })).toHaveLength(1)
  })

  it("each keeps the other's datastore entries, through compaction", async () => {
    const kubo = await Kubo.init()
    const cid = await kubo.text('add', '-Q', fileOf('pinned'))
    const repo = await opened(kubo.path)
    const paths = Array.from({ length: 2000 }, (_, n) => `/app/${'compressible '.repeat(5)}${n}`)
    await fill(repo.datastore, ...paths)
    await repo.datastore.collectGarbage()
    await repo.close()
    expect(await kubo.text('pin', 'ls', '--type=recursive')).toContain(cid)
    await kubo.text('add', fileOf('more'))
    await repo.open()
    expect(await keysOf(repo.datastore, { prefix: '/app/' })).toEqual(paths.sort())
  })

  it.each(['stowage', 'kubo'])(
    'after each has written and deleted, both report the right figures (%s first)',
    async (first) => {
      const { repo, kubo } = await ours()
      await all(repo.blocks.putMany(blocksOf(50, 'ours')))
      await repo.close()
      await kubo.text('add', '-r', folderOf('theirs'))
      await expectRightFigures(repo.path, first)

      await repo.open()
      await all(repo.blocks.deleteMany(blocksOf(10, 'ours').map(({ cid }) => cid)))
      await all(repo.blocks.putMany(blocksOf(25, 'more')))
      await repo.close()
      await expectRightFigures(repo.path, first)

      await kubo.text('repo', 'gc')
      await expectRightFigures(repo.path, first)
    },
  )

  it('notices a Kubo that swapped blocks and left the size as it was', async () => {
    const kubo = await Kubo.init()
    const repo = await opened(kubo.path)
    await all(repo.blocks.putMany([block('aaaa'), block('bb'), block('cc')]))
    await all(repo.blocks.deleteMany([block('bb').cid, block('cc').cid]))
    const { numObjects } = await repo.stat()
    await repo.close()
    await kubo.text('block', 'rm', `${block('aaaa').cid}`)
    for (const content of ['bb', 'cc']) await kubo.text('block', 'put', fileOf(content))
    await repo.open()
    expect((await repo.stat()).numObjects).toBe(numObjects + 1)
  })

  it('Kubo reports the right figures after Stowage was killed', async () => {
    const kubo = await Kubo.init()
    const writer = startScript(
      `import { FlatfsDatastore } from '@stowage/datastore-flatfs'
import { Repo } from '@stowage/repo'
       import { CID } from 'multiformats/cid'
       const repo = new Repo(process.argv[1])
       await repo.open()
       await repo.blocks.put(CID.parse(process.argv[2]), new TextEncoder().encode('hello'))
       process.kill(process.pid, 'SIGKILL')`,
      kubo.path,
      `${hello.cid}`,
    )
    await writer.exited
    expect(await kubo.text('block', 'get', `${hello.cid}`)).toBe('hello')
    await expectRightFigures(kubo.path, 'kubo')
  })

  it.each([0, 1])(
    'Stowage reports the right figures after Kubo was killed, and then ran %i more times',
    async (runs) => {
      const { repo, kubo } = await ours()
      await all(repo.blocks.putMany(blocksOf(400, 'ours')))
      await repo.close()
      const daemon = await kubo.daemon()
      await kubo.text('block', 'put', fileOf('small'))
      await daemon.kill()
      rmSync(join(repo.path, 'api'))
      if (runs > 0) await kubo.text('repo', 'stat')
      await expectRightFigures(repo.path, 'stowage')
    },
  )

  it.each(['file', 'directory'])('Kubo is refused while Stowage holds a %s lock', async (kind) => {
    const kubo = await Kubo.init()
    const holder = startHolder(kubo.path, kind)
    expect(await holder.ask('open')).toBe('ok')
    await expect(kubo.text('add', fileOf('x'))).rejects.toThrow(
      kind === 'file' ? /someone else has the lock/ : /repo\.lock/,
    )
    await (kind === 'file' ? holder.kill() : holder.ask('close'))
    expect(await kubo.text('add', '-Q', fileOf('hello world\n'))).toBe(
      'QmT78zSuBmuS4z925WZfrqQ1qHaJ56DQaTfyMUF7F8ff5o',
    )
  })

  it.each(['file', 'directory'])(
    "Stowage's %s lock is refused while a daemon runs, and not after it is killed",
    async (kind) => {
      const { repo, kubo } = await ours()
      await repo.close()
      const daemon = await kubo.daemon()
      const holder = startHolder(repo.path, kind)
      expect(await holder.ask('open')).toMatch(
        new RegExp(`^ERR_LOCK_EXISTS .* locked by process ${daemon.child.pid} `),
      )
      expect(await repo.locked()).toBe(true)
      await daemon.kill()
      expect(await holder.ask('open')).toBe('ok')
    },
  )

  // Removing the file has the effect of the race in which Kubo locks one that has just been unlinked.
  it('neither opens the repo beside the other, even after getting past repo.lock', async () => {
    const { repo, kubo } = await ours()
    rmSync(join(repo.path, 'repo.lock'))
    await expect(kubo.text('add', fileOf('x'))).rejects.toThrow(/temporarily unavailable/)
    await repo.close()
    await repo.open()
    await fill(repo.datastore, '/mine')
    await repo.close()

    const daemon = await kubo.daemon()
    rmSync(join(repo.path, 'repo.lock'))
    await expect(repo.open()).rejects.toThrow(/open in another store or process/)
    await daemon.kill()
    await repo.open()
    expect(await repo.datastore.has(key('/mine'))).toBe(true)
  })

  it("readOnly reads a running daemon's blocks, config and address, and writes nothing", async () => {
    const kubo = await Kubo.init()
    const daemon = await kubo.daemon()
    await kubo.text('block', 'put', fileOf('hello'))
    const { NumObjects } = await kubo.json('repo', 'stat')
    const { ID } = await kubo.json('id')
    daemon.child.kill('SIGSTOP')
    await expect
      .poll(async () => (await run('ps', ['-o', 'state=', '-p', `${daemon.child.pid}`])).stdout)
      .toMatch(/^T/)
    const before = snapshot(kubo.path)
    const reader = await opened(kubo.path, { readOnly: true })
    expect(text(await reader.blocks.get(hello.cid))).toBe('hello')
    expect([await reader.config.get('Identity.PeerID'), (await reader.stat()).numObjects]).toEqual([
      ID,
      NumObjects,
    ])
    expect(await reader.apiAddr.get()).toMatch(/^\/ip4\/127\.0\.0\.1\/tcp\/\d+$/)
    await reader.close()
    expect(snapshot(kubo.path)).toEqual(before)
  })

  it("each reads the other's named keys", async () => {
    const kubo = await Kubo.init()
    const id = await kubo.text('key', 'gen', 'Theirs 日本')
    const repo = await opened(kubo.path)
    expect(await all(repo.keystore.list())).toEqual(['Theirs 日本'])
    await repo.keystore.put('ours', await repo.keystore.get('Theirs 日本'))
    await repo.close()
    expect((await kubo.json('key', 'list', '-l')).Keys).toContainEqual({ Name: 'ours', Id: id })
  })

  it.each([
    ['one LevelDB', { type: 'levelds', path: 'a<&>b' }],
    [
      'nested and measured mounts',
      {
        type: 'mount',
        mounts: [
          { mountpoint: '/', type: 'measure', prefix: 'l', child: { type: 'levelds', path: 'rest' } },
          { mountpoint: 'cache/', type: 'mem' },
          { mountpoint: '/blocks', type: 'flatfs', path: 'b', shardFunc: '/repo/flatfs/shard/v1/suffix/3' },
        ],
      },
    ],
  ])('Kubo opens a repo that Stowage made with %s', async (_, Spec) => {
    const { repo, kubo } = await ours({ Datastore: { Spec } })
    await repo.blocks.put(hello.cid, hello.bytes)
    await repo.close()
    expect(await kubo.bytes('block', 'get', `${hello.cid}`)).toEqual(bytes('hello'))
  })

  it('Kubo passes over the escaped names of keys that it could not store', async () => {
    const kubo = await Kubo.init()
    const before = await kubo.lines('refs', 'local')
    const store = new FlatfsDatastore(join(kubo.path, 'blocks'))
    await store.open()
    await fill(store, '/lower/case', '/')
    await store.close()
    expect(await kubo.lines('refs', 'local')).toEqual(before)
  })

  it.each(['pebbleds', 'badgerds'])('a %s repo is refused by name, and left as it is', async (profile) => {
    const { path } = await Kubo.init(profile)
    const before = snapshot(path)
    await expect(opened(path)).rejects.toMatchObject({
      code: 'ERR_UNSUPPORTED_DATASTORE',
      message: expect.stringContaining(profile),
    })
    expect(snapshot(path)).toEqual(before)
  })
})
