import { Agent } from 'node:http'
import { ListObjectsV2Command, PutObjectCommand, S3Client } from '@aws-sdk/client-s3'
import { Repo } from '@stowage/repo'
import { unixfs } from '@stowage/unixfs'
import { describe, expect, it, onTestFinished } from 'vitest'
import { clientConfig, SEAWEEDFS, SpyClient, uniqueName, useSeaweedFs } from '../../../testing/aws.js'
import { conformanceOfVariants } from '../../../testing/conformance.js'
import { all, bytes, errorOf, fill, key, keysOf, text } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { describeWithProgram } from '../../../testing/requirements.js'
import { S3Datastore } from '../src/index.js'
import { SPY_HOOKS } from './spy-hooks.js'

describeWithProgram('S3Datastore on SeaweedFS', SEAWEEDFS, () => {
  const server = useSeaweedFs()
  const storeAt = (prefix, folderSafeNames = true, client = server.client) =>
    new S3Datastore(client, server.bucket, { prefix, folderSafeNames })

  conformanceOfVariants(8)('folder-safe names', {
    abilities: { diskUsage: true },
    setup() {
      const [prefix, spy] = [uniqueName(), new SpyClient(server.client)]
      const another = () => storeAt(prefix, true, spy)
      return Object.assign(another(), { spy, another })
    },
    ...SPY_HOOKS,
  })

  // These names are a stored format. Never change them.
  it('writes and reads the folder-safe names that the manual gives', async () => {
    const NAMES = {
      '/': 'r/%~value',
      '/a': 'r/a~value',
      '/a/b c': 'r/a/b%20c~value',
      '/a~value/b': 'r/a%7Evalue/b~value',
      '/.uploads/é': 'r/%2Euploads/%C3%A9~value',
      '/a.versions/b': 'r/a%2Eversions/b~value',
      [`/${'k'.repeat(80)}`]: `r/${'k'.repeat(80)}~value`,
      [`/${'k'.repeat(256)}`]: `r/${`${'k'.repeat(80)}~/`.repeat(3)}${'k'.repeat(16)}~value`,
    }
    const store = await fill(storeAt('r'), ...Object.keys(NAMES))
    const { Contents } = await server.client.send(
      new ListObjectsV2Command({ Bucket: server.bucket, Prefix: 'r/' }),
    )
    expect(Contents.map(({ Key }) => Key).sort()).toEqual(Object.values(NAMES).sort())
    expect(await keysOf(store)).toEqual(Object.keys(NAMES).sort())
    for (const path of Object.keys(NAMES)) expect(text(await store.get(key(path)))).toBe(path)
  })

  it.each([true, false])('tells a folder from an empty value, with folderSafeNames %s', async (setting) => {
    const store = await fill(storeAt(uniqueName(), setting), '/a/b')
    await store.put(key('/empty'), new Uint8Array())
    expect(await errorOf(store.get(key('/a')))).toMatchObject({ code: 'ERR_NOT_FOUND' })
    await store.delete(key('/a/b'))
    expect(await errorOf(store.get(key('/a')))).toMatchObject({ code: 'ERR_NOT_FOUND' })
    expect(await store.get(key('/empty'))).toHaveLength(0)
  })

  it.each([
    ['a.versions', true],
    ['a/.uploads', false],
  ])('does not call a store empty whose prefix ends in the unlisted folder %s', async (folder, setting) => {
    const store = await fill(storeAt(`${uniqueName()}/${folder}`, setting), '/a')
    const refusal = { message: expect.stringMatching(/SeaweedFS does not list.*another prefix/) }
    expect(await errorOf(keysOf(store))).toMatchObject(refusal)
    expect(await errorOf(store.diskUsage())).toMatchObject(refusal)
    await store.open()
    expect(text(await store.get(key('/a')))).toBe('/a')
  })

  it('lists a store whose prefix lies beneath an unlisted folder', async () => {
    expect(await keysOf(await fill(storeAt(`${uniqueName()}.versions/a`), '/a'))).toEqual(['/a'])
  })

  it('does not call a store empty when the client lacks forcePathStyle', async () => {
    const prefix = uniqueName()
    await fill(storeAt(prefix), '/a')
    // The client puts the bucket in the host's name, and every name leads to the server.
    const lookup = (_name, _options, done) => done(null, [{ address: '127.0.0.1', family: 4 }])
    const client = new S3Client({
      ...clientConfig(server.endpoint.replace('127.0.0.1', 'localhost')),
      forcePathStyle: false,
      requestHandler: { httpAgent: new Agent({ lookup, autoSelectFamily: true }) },
    })
    onTestFinished(() => client.destroy())
    const store = storeAt(prefix, true, client)
    for (const call of [() => store.open(), () => keysOf(store), () => store.has(key('/a'))])
      expect((await errorOf(call())).message).toMatch(/is no listing.*forcePathStyle/)
  })

  describe('with the default names', () => {
    const REFUSED = { code: 'ERR_PUT_FAILED', message: expect.stringMatching(/SeaweedFS.*folderSafeNames/) }
    const plainAt = (prefix = uniqueName(), client = server.client) => storeAt(prefix, false, client)

    it.each([
      ['/a', '/a/b'],
      ['/a/b', '/a/b/c/d'],
      ['/a/b', '/a'],
      ['/a', '/.uploads/b'],
      ['/a', '/b/c.versions/d'],
      ['/a', `/${'k'.repeat(256)}`],
    ])('keeps %s, and refuses %s from another store that is not open', async (first, second) => {
      const prefix = uniqueName()
      const store = await fill(plainAt(prefix), first)
      expect(await errorOf(plainAt(prefix).put(key(second), bytes('x')))).toMatchObject(REFUSED)
      expect([await keysOf(store), await store.has(key(first))]).toEqual([[first], true])
    })

    it.each([
      ['/a', '/a/b'],
      ['/a/b', '/a'],
    ])('takes %s and refuses %s when they are put at once', async (...paths) => {
      const store = plainAt()
      const outcomes = await Promise.allSettled(paths.map((path) => store.put(key(path), bytes('x'))))
      expect(outcomes).toMatchObject([{ status: 'fulfilled' }, { reason: REFUSED }])
      expect(await keysOf(store)).toEqual([paths[0]])
    })

    it('takes a key beneath one that has been deleted', async () => {
      const store = await fill(plainAt(), '/a')
      await errorOf(fill(store, '/a/b'))
      await store.delete(key('/a'))
      expect(await keysOf(await fill(store, '/a/b'))).toEqual(['/a/b'])
    })

    it('sends nothing more for flat keys, and one HEAD for the folder of puts that overlap', async () => {
      const [client, sent] = [new S3Client(clientConfig(server.endpoint)), []]
      onTestFinished(() => client.destroy())
      client.middlewareStack.add((next, { commandName }) => (request) => {
        sent.push(commandName.replace(/Object.*/, ''))
        return next(request)
      })
      const store = plainAt(uniqueName(), client)
      const put = (...paths) => Promise.all(paths.map((path) => store.put(key(path), bytes('x'))))
      await put('/CIQA', '/b.versions')
      await put('/a/1', '/a/2', '/a/3')
      await put('/a/4')
      expect(sent.join(' ')).toBe('Put Put List Head Put Put Put Head Put')
    })

    it('holds a repo, with its pins, tags and GC', async () => {
      const prefix = uniqueName()
      const roles = ['root', 'blocks', 'keys', 'datastore'].map((role) => [
        role,
        plainAt(`${prefix}/${role}`),
      ])
      await using repo = new Repo(tempFolder(), { storageBackends: Object.fromEntries(roles) })
      await repo.init()
      await repo.open()
      const fs = unixfs(repo)
      const { cid } = await fs.add('pinned', { pin: { name: 'a', expiresAt: new Date('2999-01-01') } })
      for (const name of ['a', 'a/b']) await repo.tags.set(name, cid)
      await fs.add('loose', { pin: false })
      expect(await all(repo.gc())).toHaveLength(1)
      expect((await all(repo.tags.list())).map(({ name }) => name)).toEqual(['a', 'a/b'])
      expect(await all(repo.pins.ls())).toMatchObject([{ cid, name: 'a' }])
    })
  })

  it.each([
    [true, /object ".*\/a~value" was written with folderSafeNames. Set that option/],
    [false, /object ".*\/a" was written without folderSafeNames. Leave out that option/],
  ])('refuses to open or list with the other setting what was written with %s', async (setting, message) => {
    const prefix = uniqueName()
    const stray = { Bucket: server.bucket, Key: `${prefix}/a b`, Body: 'x' }
    await server.client.send(new PutObjectCommand(stray))
    await (await fill(storeAt(prefix, setting), '/a')).open()

    const wrong = storeAt(prefix, !setting)
    const refusal = { message: expect.stringMatching(message) }
    expect(await errorOf(wrong.open())).toMatchObject({ code: 'ERR_OPEN_FAILED', ...refusal })
    expect(await errorOf(keysOf(wrong))).toMatchObject(refusal)
  })
})
