import { randomBytes } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Repo } from '@stowage/repo'
import { unixfs } from '@stowage/unixfs'
import { CID } from 'multiformats/cid'
import { expect, it } from 'vitest'
import { all } from '../testing/data.js'
import { tempFolder } from '../testing/folders.js'
import { start } from '../testing/processes.js'
import { stowage } from '../testing/stowage.js'
import { typeErrorsIn } from '../testing/type-check.js'
import { describeWithKubo, Kubo } from './kubo.js'
import { describeWithPeers } from './peers.js'
import { NODE_24, PEERS } from './programs.js'

/** A file of three blocks and a root, in hex. */
const largeFile = () => randomBytes(2_500_000).toString('hex')

function heliaOn(path, access) {
  const node = start(NODE_24, [join(PEERS, 'helia-node.js'), path, String(access)])
  return {
    kill: node.kill,
    async call(...command) {
      node.send(JSON.stringify(command))
      return JSON.parse(await node.nextLine()).result
    },
    async stop() {
      node.child.stdin.end()
      expect(await node.exited).toEqual([0, null])
    },
  }
}

async function newRepo(blocks) {
  const repo = new Repo(join(tempFolder(), 'repo'))
  await repo.init({}, { blocks })
  return repo
}

async function inRepo(path, work) {
  await using repo = new Repo(path)
  await repo.open()
  return await work(repo)
}

const whichAreIn = (path, cids) =>
  inRepo(path, (repo) => Promise.all(cids.map((cid) => repo.blocks.has(CID.parse(cid)))))

const hexOf = (bytes) => Buffer.from(bytes).toString('hex')

describeWithPeers('Helia on a repo', () => {
  it('takes the adapters without a cast, and so does libp2p', async () => {
    expect(await typeErrorsIn('typed-use.ts', PEERS, '--skipLibCheck')).toBe('')
  })

  it('gets a file from another Helia on loopback, and both repos have it, in either kind of store', async () => {
    const paths = [(await newRepo('flatfs')).path, (await newRepo('pack')).path]
    const [first, second] = paths.map(heliaOn)
    const content = largeFile()
    const cid = await first.call('add', content)
    expect(await second.call('dial', await first.call('address'))).toBe('open')
    expect((await second.call('cat', cid)) === content).toBe(true)
    await Promise.all([first.stop(), second.stop()])
    for (const path of paths) {
      const pieces = await inRepo(path, (repo) => all(unixfs(repo).cat(cid)))
      expect(hexOf(Buffer.concat(pieces)) === content).toBe(true)
    }
  })

  it.each(['flatfs', 'pack'])(
    "keeps its pins through the repo's GC on %s, until it unpins",
    async (blocks) => {
      const helia = heliaOn((await newRepo(blocks)).path)
      const content = largeFile()
      const cid = await helia.call('add', content)
      expect(await helia.call('pin', cid)).toBe(4)
      await helia.call('repoGc')
      await helia.call('gc')
      expect((await helia.call('cat', cid)) === content).toBe(true)
      await helia.call('unpin', cid)
      expect(await helia.call('repoGc')).toBe(4)
    },
  )

  it("keeps its pins through another process's GC in a shared repo, and goes on when that process has left", async () => {
    await using owner = new Repo((await newRepo()).path, { shared: true })
    await owner.open()
    const helia = heliaOn(owner.path, 'shared')
    const content = largeFile()
    const cid = await helia.call('add', content)
    expect(await helia.call('pin', cid)).toBe(4)
    await all(owner.gc())
    await owner.close()
    expect((await helia.call('cat', cid)) === content).toBe(true)
    await helia.call('unpin', cid)
    expect(await helia.call('repoGc')).toBe(4)
  })

  describeWithKubo('and Kubo', () => {
    it('adds a file and restarts after a kill, as the same peer, and Kubo reads the file', async () => {
      const { path } = await newRepo()
      const content = largeFile()
      const before = heliaOn(path)
      const [cid, id] = [await before.call('add', content), await before.call('id')]
      await before.kill()

      const after = heliaOn(path)
      expect(await after.call('id')).toBe(id)
      expect((await after.call('cat', cid)) === content).toBe(true)
      await after.stop()
      expect(hexOf(await new Kubo(path).bytes('cat', cid)) === content).toBe(true)
    })

    it("keeps its pins and its MFS root through a kill and Kubo's GC, and frees them when it unpins", async () => {
      const kubo = await Kubo.init()
      const helia = heliaOn(kubo.path)
      const content = largeFile()
      const add = (hex) => helia.call('add', hex)
      const [file, inMfs, inOldMfs, tooDeep] = [
        await add(content),
        await add('aa'),
        await add('bb'),
        await add('cc'),
      ]
      const inner = await helia.call('folderOf', tooDeep)
      const shallow = await helia.call('folderOf', inner)
      // Kubo's GC fails if a pin leads to this block under its own codec.
      const json = await helia.call('addJson', '[100000000000000000000]')
      for (const pin of [[file], [shallow, 1], [json]]) await helia.call('pin', ...pin)
      for (const cid of [inOldMfs, inMfs]) await helia.call('setMfsRoot', await helia.call('folderOf', cid))
      await helia.kill()

      await kubo.text('repo', 'gc')
      expect(hexOf(await kubo.bytes('cat', file)) === content).toBe(true)
      expect(await kubo.text('pin', 'verify')).toBe('')
      expect(await whichAreIn(kubo.path, [shallow, inner, json, inMfs])).toEqual([true, true, true, true])
      expect(await whichAreIn(kubo.path, [tooDeep, inOldMfs])).toEqual([false, false])

      const again = heliaOn(kubo.path)
      for (const cid of [file, shallow, json]) await again.call('unpin', cid)
      await again.call('gc')
      expect(await again.call('repoGc')).toBe(0)
      await again.stop()
      expect(await whichAreIn(kubo.path, [file, shallow, json, inMfs])).toEqual([false, false, false, true])
    })

    it('goes on with its other pins after the command has removed a broken one', async () => {
      const kubo = await Kubo.init()
      const helia = heliaOn(kubo.path)
      const [shared, own] = [await helia.call('add', 'aa'), await helia.call('add', 'bb')]
      const lost = await helia.call('folderOf', shared, own)
      const broken = await helia.call('folderOf', lost)
      const [sound, unpinned] = [await helia.call('folderOf', shared), await helia.call('folderOf', own)]
      for (const cid of [broken, sound, unpinned]) await helia.call('pin', cid)
      await helia.call('unpin', unpinned)
      await helia.stop()
      await inRepo(kubo.path, (repo) => repo.blocks.delete(CID.parse(lost), { force: true }))

      const run = (...args) => stowage(args, { env: { IPFS_PATH: kubo.path }, mayFail: true })
      expect((await run('gc')).stderr).toMatch(/Helia's pin.*stowage pin rm --helia CID/)
      expect((await run('pin', 'rm', '--helia', broken)).code).toBe(0)
      expect((await run('gc')).code).toBe(0)
      await kubo.text('repo', 'gc')
      expect(await whichAreIn(kubo.path, [broken, own, sound, shared])).toEqual([false, false, true, true])

      const again = heliaOn(kubo.path)
      expect(await again.call('pins')).toEqual([sound])
      await again.call('unpin', sound)
      await again.call('gc')
      await again.stop()
      expect(await whichAreIn(kubo.path, [sound, shared])).toEqual([false, false])
    })

    it("helia.gc() keeps Kubo's pinned and MFS data, and removes the rest", async () => {
      const kubo = await Kubo.init()
      const add = (...flags) => {
        const file = join(tempFolder(), 'file')
        writeFileSync(file, randomBytes(600_000))
        return kubo.text('add', '-Q', ...flags, file)
      }
      const [pinned, direct, inMfs, loose] = [
        await add(),
        await add('--pin=false'),
        await add('--pin=false', '--to-files=/file'),
        await add('--pin=false'),
      ]
      await kubo.text('pin', 'add', '--recursive=false', direct)

      const helia = heliaOn(kubo.path)
      const [own, garbage] = [await helia.call('add', 'aa'), await helia.call('add', 'bb')]
      await helia.call('pin', own)
      await helia.call('gc')
      await helia.stop()

      const has = (repo) =>
        Promise.all([direct, own, loose, garbage].map((cid) => repo.blocks.has(CID.parse(cid))))
      expect(await inRepo(kubo.path, has)).toEqual([true, true, false, false])
      for (const cid of [pinned, inMfs]) expect(await kubo.bytes('cat', cid)).toHaveLength(600_000)
      expect(await kubo.bytes('files', 'read', '/file')).toHaveLength(600_000)
      expect(await kubo.text('pin', 'verify')).toBe('')
      expect(await kubo.text('repo', 'verify')).toMatch(/all blocks validated/)
    })
  })
})
