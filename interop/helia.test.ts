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
import { typeErrorsIn } from '../testing/type-check.js'
import { describeWithKubo, Kubo } from './kubo.js'
import { describeWithPeers } from './peers.js'
import { NODE_24, PEERS } from './programs.js'

/** A file of three blocks and a root, in hex. */
const largeFile = () => randomBytes(2_500_000).toString('hex')

function heliaOn(path) {
  const node = start(NODE_24, [join(PEERS, 'helia-node.js'), path])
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

async function newRepo() {
  const repo = new Repo(join(tempFolder(), 'repo'))
  await repo.init()
  return repo
}

async function inRepo(path, work) {
  await using repo = new Repo(path)
  await repo.open()
  return await work(repo)
}

const hexOf = (bytes) => Buffer.from(bytes).toString('hex')

describeWithPeers('Helia on a repo', () => {
  it('takes the adapters without a cast, and so does libp2p', async () => {
    expect(await typeErrorsIn('typed-use.ts', PEERS, '--skipLibCheck')).toBe('')
  })

  it('gets a file from another Helia on loopback, and both repos have it', async () => {
    const paths = [(await newRepo()).path, (await newRepo()).path]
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

  it("keeps its pins through the repo's GC, until it unpins", async () => {
    const helia = heliaOn((await newRepo()).path)
    const content = largeFile()
    const cid = await helia.call('add', content)
    expect(await helia.call('pin', cid)).toBe(4)
    await helia.call('repoGc')
    await helia.call('gc')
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
