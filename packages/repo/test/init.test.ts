import { createPrivateKey, createPublicKey } from 'node:crypto'
import { existsSync, mkdirSync, readdirSync, rmSync, statSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { MemoryDatastore } from '@stowage/datastore-core'
import { FsDatastore } from '@stowage/datastore-flatfs'
import { LevelDatastore } from '@stowage/datastore-level'
import { base58btc } from 'multiformats/bases/base58'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { block, bytes, key, systemError } from '../../../testing/data.js'
import { snapshot, tempFolder } from '../../../testing/folders.js'
import { flatfs, initialised, inMemory, LEVELDS, mountSpec, opened, read, repoAt, write } from './repos.js'

describe('init', () => {
  it("writes Kubo's files, with secrets for the owner alone", async () => {
    const repo = await initialised()
    expect(readdirSync(repo.path).sort()).toEqual([
      'blocks',
      'config',
      'datastore',
      'datastore_spec',
      'keys',
      'keystore',
      'version',
    ])
    expect(read(repo, 'version')).toBe('18\n')
    expect(read(repo, 'datastore_spec')).toBe(
      '{"mounts":[{"mountpoint":"/blocks","path":"blocks","shardFunc":"/repo/flatfs/shard/v1/next-to-last/2","type":"flatfs"},{"mountpoint":"/","path":"datastore","type":"levelds"}],"type":"mount"}',
    )
    const modes = ['config', 'keys', 'keystore'].map((name) => statSync(join(repo.path, name)).mode & 0o777)
    expect(modes).toEqual([0o600, 0o700, 0o700])
  })

  it('makes a fresh ed25519 identity whose peer id is its public key', async () => {
    const { PeerID, PrivKey } = await (await initialised()).config.get('Identity')
    const message = Buffer.from(PrivKey, 'base64')
    const pkcs8 = Buffer.concat([
      Buffer.from('302e020100300506032b657004220420', 'hex'),
      message.subarray(4, 36),
    ])
    const { x } = createPublicKey(createPrivateKey({ key: pkcs8, format: 'der', type: 'pkcs8' })).export({
      format: 'jwk',
    })
    const publicKey = Buffer.from(x, 'base64url').toString('hex')
    expect(message.toString('hex')).toMatch(new RegExp(`^08011240.{64}${publicKey}$`))
    expect(Buffer.from(base58btc.baseDecode(PeerID)).toString('hex')).toBe(`002408011220${publicKey}`)
    expect(await (await initialised()).config.get('Identity.PeerID')).not.toBe(PeerID)
  })

  it('merges objects over the defaults, replaces lists, and takes an identity whole', async () => {
    const given = {
      Datastore: { StorageMax: '1GB' },
      Bootstrap: [],
      Identity: { PeerID: 'mine' },
      App: { a: 1 },
    }
    const config = await (await initialised(given)).config.getAll()
    expect(config).toMatchObject({
      ...given,
      Datastore: { StorageMax: '1GB', StorageGCWatermark: 90, Spec: { type: 'mount' } },
    })
    expect(config.Identity).toEqual({ PeerID: 'mine' })
  })

  it('refuses an existing repo, in use or not, and leaves it alone', async () => {
    const repo = await initialised()
    const before = snapshot(repo.path)
    await expect(repoAt(repo.path).init()).rejects.toMatchObject({ code: 'ERR_REPO_EXISTS' })
    expect(snapshot(repo.path)).toEqual(before)
    await repo.open()
    for (const other of [repo, repoAt(repo.path)])
      await expect(other.init()).rejects.toMatchObject({ code: 'ERR_REPO_EXISTS' })
  })

  it('lets exactly one of several racing calls make the repo', async () => {
    const path = join(tempFolder(), 'a/b')
    const results = await Promise.allSettled([0, 1, 2, 3].map((n) => repoAt(path).init({ Winner: n })))
    const winners = results.flatMap(({ status }, n) => (status === 'fulfilled' ? [n] : []))
    const repo = repoAt(path)
    await repo.open()
    expect(winners).toEqual([await repo.config.get('Winner')])
  })

  it.each([
    [
      { Datastore: { Spec: mountSpec(flatfs({ shardFunc: '/repo/flatfs/shard/v1/next-to-lst/2' })) } },
      /mounts\.1\.shardFunc.*next-to-lst/,
    ],
    [{ Datastore: { Spec: mountSpec(flatfs({ path: './datastore/' })) } }, /two stores/],
    [{ Datastore: { Spec: { type: 'pebbleds', path: 'pebbleds' } } }, /pebbleds/],
    [{ Datastore: { StorageMax: 'lots' } }, /StorageMax.*"lots"/],
    [{ Identity: { PrivKey: 'CAESQ' } }, /needs its PeerID/],
    [{ When: new Map() }, /cannot hold a Map/],
    ['text', /is an object/],
  ])('writes nothing for %j, and then works with a good config', async (config, message) => {
    const parent = tempFolder()
    const repo = repoAt(join(parent, 'new/repo'))
    await expect(repo.init(config)).rejects.toThrow(message)
    expect([readdirSync(parent), await repo.exists()]).toEqual([[], false])
    await repo.init()
    await repo.open()
  })

  it("leaves a store outside its folder when it fails, since that may be another repo's", async () => {
    const shared = join(tempFolder(), 'shared')
    const config = { Datastore: { Spec: mountSpec(undefined, { type: 'levelds', path: shared }) } }
    const other = new LevelDatastore(shared)
    // The other process makes the store just after this one has found it missing.
    const blocks = async () => {
      await other.open()
      await other.put(key('/theirs'), bytes('kept'))
      return new MemoryDatastore()
    }
    await expect(repoAt(tempFolder(), { storageBackends: { blocks } }).init(config)).rejects.toThrow(
      /is open in another/,
    )
    await other.close()
    await other.open()
    expect(await other.has(key('/theirs'))).toBe(true)
    await other.close()
  })

  it.each(['/datastore_spec', '/version', '/config'])(
    'undoes everything when writing %s fails',
    async (name) => {
      const { put } = FsDatastore.prototype
      const spy = vi.spyOn(FsDatastore.prototype, 'put').mockImplementation(function (key, value) {
        return `${key}` === name ? Promise.reject(systemError('ENOSPC')) : put.call(this, key, value)
      })
      onTestFinished(() => spy.mockRestore())
      const parent = tempFolder()
      writeFileSync(join(parent, 'notes.txt'), 'mine')
      const before = snapshot(parent)
      for (const path of [join(parent, 'new/repo'), parent])
        await expect(repoAt(path).init()).rejects.toThrow(/ENOSPC/)
      expect(snapshot(parent)).toEqual(before)
    },
  )

  it('refuses a folder whose own "blocks" is something else, and keeps it', async () => {
    const path = tempFolder()
    mkdirSync(join(path, 'blocks'))
    writeFileSync(join(path, 'blocks/lego.txt'), 'mine')
    const before = snapshot(path)
    await expect(repoAt(path).init()).rejects.toThrow(/not a flatfs store/)
    expect(snapshot(path)).toEqual(before)
  })

  it.each([
    ['api', (path) => writeFileSync(path, 'mine'), /api is in the way/],
    ['gateway', (path) => writeFileSync(path, 'mine'), /gateway is in the way/],
    ['config', (path) => mkdirSync(path), /config is in the way/],
    ['config', (path) => symlinkSync('/unmounted/config', path), /link whose target is gone/],
  ])("refuses a folder with someone else's %s", async (name, make, message) => {
    const path = tempFolder()
    make(join(path, name))
    await expect(repoAt(path).init()).rejects.toThrow(message)
    expect(readdirSync(path)).toEqual([name])
  })

  it('runs again where the config was never written or was lost, and keeps the blocks', async () => {
    const repo = await opened()
    const { cid, bytes } = block('kept')
    await repo.blocks.put(cid, bytes)
    await repo.close()
    rmSync(join(repo.path, 'config'))
    await expect(repo.init({ Datastore: { Spec: LEVELDS } })).rejects.toThrow(
      /rest of a repo with other stores/,
    )
    write(repo, 'version', '11')
    await expect(repo.init()).rejects.toThrow(/rest of a repo with version "11"/)
    write(repo, 'version', '18')
    await repo.init()
    await repo.open()
    expect(await repo.blocks.get(cid)).toEqual(bytes)
  })

  it('touches no disk with stores and a lock of its own', async () => {
    const repo = await opened({}, inMemory())
    expect([await repo.exists(), existsSync(repo.path)]).toEqual([true, false])
  })
})

describe("init's option blocks", () => {
  it.each([
    ['flatfs', 'SHARDING'],
    ['pack', 'journal'],
  ])('makes a store of the kind %s, which later openings find by themselves', async (blocks, marker) => {
    const { path } = await initialised({}, { blocks })
    expect(readdirSync(join(path, 'blocks'))).toContain(marker)
    const repo = repoAt(path)
    await repo.open()
    expect(JSON.parse(read(repo, 'datastore_spec')).mounts[0]).toMatchObject({ type: blocks, path: 'blocks' })
    await repo.blocks.put(block('a').cid, block('a').bytes)
    expect((await repo.stat()).numObjects).toBe(1)
  })

  it('stays with a profile that is about something else', async () => {
    const repo = repoAt(join(tempFolder(), 'repo'))
    await repo.init({}, { blocks: 'pack', profiles: ['server'] })
    expect(readdirSync(join(repo.path, 'blocks'))).toContain('journal')
  })

  it.each([
    ['another store', { blocks: 'levelds' }, /^blocks is flatfs or pack, not "levelds"\.$/],
    ['a number', { blocks: 1 }, /not 1\.$/],
    ['null', { blocks: null }, /not null\.$/],
    ['a spec too', { blocks: 'pack', config: { Datastore: { Spec: mountSpec() } } }, /Leave one out/],
    ['a store too', { blocks: 'pack', storageBackends: { blocks: new MemoryDatastore() } }, /Leave one out/],
    ['a profile of another store', { blocks: 'pack', profiles: ['flatfs'] }, /Leave one out/],
  ])('refuses %s, and makes nothing', async (_, { config = {}, storageBackends, ...options }, message) => {
    const repo = repoAt(join(tempFolder(), 'repo'), { storageBackends })
    await expect(repo.init(config, options)).rejects.toMatchObject({
      code: 'ERR_INVALID_PARAMETERS',
      message: expect.stringMatching(message),
    })
    expect(existsSync(repo.path)).toBe(false)
  })
})
