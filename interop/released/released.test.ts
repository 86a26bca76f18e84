import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { CreateBucketCommand, PutObjectCommand, S3Client } from '@aws-sdk/client-s3'
import { FlatfsDatastore, FsDatastore } from '@stowage/datastore-flatfs'
import { HistoryDatastore } from '@stowage/datastore-history'
import { LevelDatastore } from '@stowage/datastore-level'
import { PackDatastore } from '@stowage/datastore-pack'
import { S3Datastore } from '@stowage/datastore-s3'
import { Repo } from '@stowage/repo'
import { mfs, unixfs } from '@stowage/unixfs'
import { expect, it, onTestFinished } from 'vitest'
import { eventually, peerWith } from '../../packages/cluster/test/peers.js'
import { clientConfig, S3, uniqueName, useS3 } from '../../testing/aws.js'
import { collected, hashesOf } from '../../testing/dags.js'
import { all, block, key } from '../../testing/data.js'
import { describeWithProgram } from '../../testing/requirements.js'
import { CONTENTS, ODD_KEYS, PIN, partitionsIn, TAG } from './contents.js'
import { LONG_KEY, S3_STORES } from './s3-objects.js'
import { describeVersions } from './versions.js'

async function expectOddKeys(store) {
  const found = await all(store.query({ under: key('/odd') }))
  const listed = (pairs) =>
    pairs.map((pair) => pair.map((bytes) => Buffer.from(bytes).toString('hex')).join()).sort()
  expect(listed(found.map(({ key, value }) => [key.uint8Array(), value]))).toEqual(
    listed(ODD_KEYS.map((key) => [key.uint8Array(), key.uint8Array()])),
  )
  for (const key of ODD_KEYS) expect(await store.get(key)).toEqual(key.uint8Array())
}

describeVersions(({ version, copyOf, opened, read }) => {
  it.each(Object.entries({ FlatfsDatastore, FsDatastore, LevelDatastore, HistoryDatastore }))(
    'is all in a %s',
    async (name, Store) => {
      await using store = await opened(Store, name)
      await expectOddKeys(store)
    },
  )

  it('is all in its partitions', async () => {
    await using store = partitionsIn(copyOf('PartitionedDatastore'))
    await store.open()
    await expectOddKeys(store)
  })

  it('has the branches, versions and pruned past of its history', async () => {
    await using store = await opened(HistoryDatastore, 'HistoryDatastore')
    const [[{ version }], draft] = [
      await all(store.history(ODD_KEYS[0])),
      await all(store.branch('draft').history(ODD_KEYS[0])),
    ]
    expect(draft.map(({ value }) => value)).toEqual([null, CONTENTS.key])
    await expect(store.at({ version: version - 1 }).get(ODD_KEYS[0])).rejects.toMatchObject({
      code: 'ERR_COMPACTED',
    })
  })

  it("has the pins and requests of its cluster, and knows the cluster's pin in the repo", async () => {
    const peer = await peerWith({ data: copyOf('peer') })
    const [pin] = await peer.pins()
    expect(pin).toMatchObject({
      name: PIN.name,
      metadata: { owner: 'tests' },
      expire_at: PIN.expiresAt.toJSON(),
      allocations: [peer.id],
    })
    expect((await peer.service('GET /pins?name=a+request')).json).toMatchObject({ count: 1 })
    await peer.http(`DELETE /pins/${pin.cid}`)
    await eventually(peer.localPins).toEqual([])
  })

  it('has the config, keys and entries of its repo', async () => {
    await using repo = await opened(Repo, 'repo')
    expect(await repo.config.getAll()).toMatchObject(CONTENTS.config)
    expect([await repo.keystore.get('named'), await repo.get(key('/swarm.key'))]).toEqual([
      CONTENTS.key,
      CONTENTS.key,
    ])
    await expectOddKeys(repo.datastore)
    await expectOddKeys(repo.keys)
  })

  it('has the files and pins of its repo, which keep their blocks', async () => {
    await using repo = await opened(Repo, 'repo')
    const fs = unixfs(repo)
    const textOf = async (path) => String(Buffer.concat(await all(fs.cat(path))))
    const [top, direct, ...others] = await all(repo.pins.ls())
    expect([top, direct, others]).toMatchObject([{ type: 'recursive', ...PIN }, { type: 'direct' }, []])
    const [file, accented, link] = CONTENTS.tree
    const { cid, mode, mtime } = await fs.stat(`${top.cid}/a.txt`)
    expect({ mode, mtime, content: await textOf(cid), path: file.path }).toMatchObject(file)
    expect(await textOf(`${top.cid}/inner/é`)).toBe(accented.content)
    expect((await fs.stat(`${top.cid}/link`)).target).toBe(link.target)

    await expect(repo.blocks.delete(cid)).rejects.toMatchObject({ code: 'ERR_BLOCK_PINNED' })
    expect(await all(repo.verify())).toEqual([])
    expect((await repo.stat()).numObjects).toBe(10)
    expect(await all(repo.gc())).toHaveLength(1)
    expect(await repo.pins.rm(top.cid, { free: true })).toEqual({ freed: 7 })
    expect(await textOf(direct.cid)).toBe('direct')
  })

  // The first version had no packed store, no tags, and one naming of S3's objects.
  if (version === '0.1.0') return

  describeWithProgram('in a bucket', S3, () => {
    const server = useS3()

    it.each(S3_STORES)('is all in the store with the options %j', async (options) => {
      const [client, Bucket] = [new S3Client(clientConfig(server.endpoint)), uniqueName()]
      onTestFinished(() => client.destroy())
      await client.send(new CreateBucketCommand({ Bucket }))
      const objects = JSON.parse(read('s3-objects.json'))
      for (const [Key, base64] of Object.entries(objects))
        await client.send(new PutObjectCommand({ Bucket, Key, Body: Buffer.from(base64, 'base64') }))

      await using store = new S3Datastore(client, Bucket, options)
      await store.open()
      await expectOddKeys(store)
      expect(await store.get(LONG_KEY)).toEqual(LONG_KEY.uint8Array())
    })
  })

  async function expectPackedRepo(repo) {
    const textOf = async (pieces) => String(Buffer.concat(await all(pieces)))
    const fs = unixfs(repo)
    const [top, ...others] = await all(repo.pins.ls())
    expect([top, others]).toMatchObject([
      { type: 'recursive', ...PIN },
      [{ type: 'direct', cid: block('direct').cid }],
    ])
    const [partial, tree, whole, ...more] = await all(repo.tags.list())
    expect([partial, tree, whole, more]).toEqual([
      { name: 'partial', cid: partial.cid, partial: true, metadata: TAG.metadata },
      { name: 'tree', cid: tree.cid },
      { name: 'whole/é', cid: block('tagged').cid, ...TAG },
      [],
    ])
    const files = [
      ...[`${top.cid}/a.txt`, `${partial.cid}/here`, whole.cid].map((path) => fs.cat(path)),
      mfs(repo, { tag: 'tree' }).cat('/in/file'),
      mfs(repo).cat('/file'),
    ]
    expect(await Promise.all(files.map(textOf))).toEqual([
      CONTENTS.tree[0].content,
      'here',
      'tagged',
      'in a tagged tree',
      'in MFS',
    ])
    for (const gone of ['collected', 'elsewhere', 'deleted'])
      expect(await repo.blocks.has(block(gone).cid)).toBe(false)
    expect(await all(repo.verify())).toEqual([])
  }

  it('has each kind of segment in its packed store, and keys that are no multihash', async () => {
    const path = join(copyOf('packed-repo'), 'blocks')
    const journal = readFileSync(join(path, 'journal'))
    const end = 36 + journal.readUInt32LE(28)
    const { sealed } = JSON.parse(journal.subarray(36, end))
    const kindOf = ({ origin, number, dead }) => ({
      isCompacted: origin !== number,
      hasDead: Buffer.from(dead, 'base64').some(Boolean),
    })
    expect(sealed.map(kindOf)).toEqual([
      { isCompacted: true, hasDead: false },
      { isCompacted: false, hasDead: true },
    ])
    expect(journal.length, 'commits follow the manifest').toBeGreaterThan(end)

    await using store = new PackDatastore(path, { readOnly: true })
    await store.open()
    await store.check()
    await expectOddKeys(store)
  })

  it('has the pins, tags and trees of its packed repo, which takes new writes', async () => {
    await using repo = await opened(Repo, 'packed-repo')
    await expectPackedRepo(repo)
    await expect(repo.blocks.delete(block('here').cid)).rejects.toMatchObject({ code: 'ERR_BLOCK_PINNED' })
    await mfs(repo, { tag: 'tree' }).write('/new', 'new')
    expect(await collected(repo)).toEqual(expect.arrayContaining(hashesOf([block('loose')])))
    await repo.close().then(() => repo.open())
    await expectPackedRepo(repo)
    expect((await mfs(repo, { tag: 'tree' }).stat('/new')).size).toBe(3)
    expect(await repo.tags.delete('whole/é', { free: true })).toEqual({ freed: 1 })
    await repo.close()

    await using store = new PackDatastore(join(repo.path, 'blocks'))
    await store.open()
    await expectOddKeys(store)
  })
})
