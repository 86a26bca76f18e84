import { spawnSync } from 'node:child_process'
import {
  chmodSync,
  chownSync,
  linkSync,
  mkdirSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  utimesSync,
  writeFileSync,
} from 'node:fs'
import { dirname, join } from 'node:path'
import { PackDatastore } from '@stowage/datastore-pack'
import { Key } from '@stowage/interface-datastore'
import { CID } from 'multiformats/cid'
import { sha256 } from 'multiformats/hashes/sha2'
import { expect, it } from 'vitest'
import { PROJECT, pathsIn } from '../../../testing/folders.js'
import { describeAsRoot, giveToNobody, NOBODY, openFolder, rootsIn } from '../../../testing/other-user.js'
import { run, runScript, startScript } from '../../../testing/processes.js'
import { describeWithProgram } from '../../../testing/requirements.js'
import { fileOf, flatfs, mountSpec, repoAt, write } from './repos.js'

const bytes = (text) => new TextEncoder().encode(text)

async function put(repo, text) {
  const cid = CID.createV1(0x55, await sha256.digest(bytes(text)))
  await repo.blocks.put(cid, bytes(text))
  return cid
}

async function openAndClose(repo) {
  await repo.open()
  await repo.close()
}

/** A closed repo of nobody's with one block, in a home folder of nobody's. */
async function nobodysRepo(config, options) {
  const home = openFolder()
  const repo = repoAt(join(home, 'repo'))
  await repo.init(config, options)
  await repo.open()
  const cid = await put(repo, 'old')
  await repo.close()
  giveToNobody(home)
  return { home, repo, cid }
}

/** Lets the clock move on, so that the files that exist are older than the next opening. */
const later = () => new Promise((resolve) => setTimeout(resolve, 20))

/** Writes the block `old` again, and many others. */
const WRITER = `
  import { Repo } from '@stowage/repo'
  import { CID } from 'multiformats/cid'
  import { sha256 } from 'multiformats/hashes/sha2'
  process.umask(0o077)
  const repo = new Repo(process.argv[1])
  await repo.open()
  for (const text of ['old', ...'abcdefgh']) {
    const bytes = Buffer.from(text)
    const cid = CID.createV1(0x55, await sha256.digest(bytes))
    await repo.blocks.delete(cid)
    await repo.blocks.put(cid, bytes)
  }
`
const WAITER = `${WRITER}; console.log('written'); process.stdin.resume()`

describeAsRoot("root in another user's repo", () => {
  it('leaves all that it has written to the owner', async () => {
    const { home, repo, cid } = await nobodysRepo()
    await repo.open()
    await repo.blocks.delete(cid)
    await put(repo, 'old')
    for (let n = 0; n < 20; n++) await repo.pins.add(await put(repo, `new ${n}`))
    await repo.keys.put(new Key('/a/b/c'), bytes('key'))
    await repo.put(new Key('/notes'), bytes('notes'))
    await repo.config.set('Datastore.StorageMax', '1GB')
    writeFileSync(fileOf(repo, cid), 'damaged')
    for await (const _ of repo.verify({ setAside: true }));
    await repo.close()
    expect(pathsIn(join(repo.path, 'damaged'))).toHaveLength(1)
    expect(rootsIn(home)).toEqual([])
  })

  it('changes the config of a closed repo', async () => {
    const { home, repo } = await nobodysRepo()
    await repo.config.set('Datastore.StorageMax', '1GB')
    expect(rootsIn(home)).toEqual([])
  })

  it('gives back what an opening that fails has made', async () => {
    const { home, repo } = await nobodysRepo()
    rmSync(join(repo.path, 'keystore'), { recursive: true })
    write(repo, 'keystore', 'not a folder')
    giveToNobody(home)
    await expect(repo.open()).rejects.toThrow(/keystore/)
    expect(rootsIn(home)).toEqual([])
  })

  it("makes a repo in the user's empty folder, with stores elsewhere", async () => {
    const home = openFolder()
    mkdirSync(join(home, 'repo'))
    giveToNobody(home)
    const Spec = mountSpec(flatfs({ path: join(home, 'disk/ipfs/blocks') }), { type: 'levelds', path: 'a/b' })
    await repoAt(join(home, 'repo')).init({ Datastore: { Spec } })
    expect(pathsIn(home)).toContain('disk/ipfs/blocks/SHARDING')
    expect(rootsIn(home)).toEqual([])
  })

  it("copies a repo into the user's empty folder", async () => {
    const { home, repo } = await nobodysRepo()
    const target = giveToNobody(openFolder())
    await repo.copyTo(repoAt(target))
    expect([...rootsIn(home), ...rootsIn(target)]).toEqual([])
  })

  it.each([{ blocks: 'levelds' }, { shard: '/repo/flatfs/shard/v1/next-to-last/3' }])(
    "converts a store that lies behind a link in a folder of root's: %o",
    async (options) => {
      const { home, repo } = await nobodysRepo()
      const disk = openFolder()
      renameSync(join(repo.path, 'blocks'), join(disk, 'blocks'))
      symlinkSync(join(disk, 'blocks'), join(repo.path, 'blocks'))
      await later()
      await repo.convert(options)
      expect(rootsIn(disk)).toEqual([''])
      expect(rootsIn(home)).toEqual([])
    },
  )

  it('gives back the copy of a conversion that is interrupted', async () => {
    const { home, repo } = await nobodysRepo()
    const stop = new AbortController()
    const converting = repo.convert({
      blocks: 'levelds',
      signal: stop.signal,
      onProgress: () => stop.abort(),
    })
    await expect(converting).rejects.toThrow()
    expect(pathsIn(repo.path)).toContain('blocks.to-levelds/CURRENT')
    expect(rootsIn(home)).toEqual([])
  })

  it('gives all back when the process exits with the repo open', async () => {
    const { home, repo } = await nobodysRepo()
    await runScript(`${WRITER}; process.exit()`, repo.path)
    expect(rootsIn(home)).toEqual([])
  })

  it("gives back all but new blocks while it runs, and keeps LevelDB's lock", async () => {
    const { home, repo } = await nobodysRepo()
    rmSync(join(repo.path, 'datastore/LOCK'))
    await startScript(WAITER, repo.path).nextLine()
    await expect.poll(() => rootsIn(home).filter((path) => !path.endsWith('.data'))).toEqual([])
    const rival = `import { ClassicLevel } from 'classic-level'; await new ClassicLevel(process.argv[1]).open()`
    await expect(runScript(rival, join(repo.path, 'datastore'))).rejects.toThrow(/LEVEL_LOCKED/)
  })

  it('heals what a killed run has left', async () => {
    const { home, repo } = await nobodysRepo()
    const writer = startScript(WAITER, repo.path)
    await writer.nextLine()
    await writer.kill()
    expect(rootsIn(home)).not.toEqual([])
    await later()
    await openAndClose(repo)
    expect(rootsIn(home)).toEqual([])
  })

  it("heals a repo in which every file is root's, as far as the owner needs them", async () => {
    const path = join(openFolder(), 'repo')
    mkdirSync(path)
    writeFileSync(join(path, 'notes'), '')
    const repo = repoAt(path)
    await repo.init()
    await repo.open()
    await repo.pins.add(await put(repo, 'block'))
    await repo.keys.put(new Key('/a/b'), bytes('key'))
    await repo.close()
    for (const name of ['version', 'blocks/SHARDING', 'blocks/_README']) chmodSync(join(path, name), 0o600)
    chownSync(path, NOBODY.uid, NOBODY.gid)
    await later()
    await openAndClose(repo)
    expect(rootsIn(path)).toEqual(['notes'])
  })

  it('heals the folders that a killed salvage has left', async () => {
    const { home, repo } = await nobodysRepo()
    for (const folder of ['salvage-in-progress/new', 'before-salvage-1']) {
      mkdirSync(join(repo.path, 'datastore', folder), { recursive: true })
      write(repo, `datastore/${folder}/CURRENT`, '')
    }
    await later()
    await repo.config.set('Datastore.StorageMax', '1GB')
    expect(rootsIn(home)).toEqual([])
  })

  it("gives a packed store's files to the owner, also those that an earlier salvage has left", async () => {
    const { home, repo } = await nobodysRepo({}, { blocks: 'pack' })
    await repo.open()
    await repo.pins.add(await put(repo, 'new'))
    for await (const _ of repo.gc());
    await repo.close()
    expect(rootsIn(home)).toEqual([])

    writeFileSync(join(repo.path, 'blocks/journal'), 'damaged')
    await PackDatastore.salvage(join(repo.path, 'blocks'))
    expect(rootsIn(home)).toContainEqual(expect.stringMatching(/salvage-\d+\/journal$/))
    await later()
    await repo.config.set('Datastore.StorageMax', '1GB')
    expect(rootsIn(home)).toEqual([])
  })

  it("leaves the files that are root's on purpose", async () => {
    const { repo } = await nobodysRepo()
    const own = ['config', 'datastore/notes', 'denylists', 'denylists/a.deny', 'private', 'swarm.key']
    mkdirSync(join(repo.path, 'denylists'))
    for (const name of ['datastore/notes', 'denylists/a.deny', 'private', 'swarm.key'])
      writeFileSync(join(repo.path, name), '', { mode: 0o600 })
    for (const name of ['config', 'swarm.key']) {
      chownSync(join(repo.path, name), 0, NOBODY.gid)
      chmodSync(join(repo.path, name), 0o640)
    }
    await later()
    await openAndClose(repo)
    expect(rootsIn(repo.path)).toEqual(own)
  })

  it('gives away nothing that a link or a hard link leads to', async () => {
    const { repo } = await nobodysRepo()
    const outside = openFolder()
    mkdirSync(join(outside, 'folder'))
    for (const name of ['linked', 'hard', 'folder/LOG', 'folder/a.data'])
      writeFileSync(join(outside, name), 'secret', { mode: 0o600 })
    symlinkSync(join(outside, 'linked'), join(repo.path, 'swarm.key'))
    linkSync(join(outside, 'hard'), join(repo.path, 'keystore/key_a'))
    for (const name of ['blocks/ZZ', 'damaged', 'blocks.to-levelds'])
      symlinkSync(join(outside, 'folder'), join(repo.path, name))
    await later()
    await openAndClose(repo)
    expect(rootsIn(outside)).toEqual(['', ...pathsIn(outside)])
  })

  it("does not give away a folder of root's that the spec names, and warns of one that it makes", async () => {
    const { repo } = await nobodysRepo()
    const outside = openFolder()
    const Spec = mountSpec(flatfs({ path: join(outside, 'new') }), { type: 'levelds', path: outside })
    rmSync(join(repo.path, 'config'))
    rmSync(join(repo.path, 'datastore_spec'))
    await later()
    const init = `import { Repo } from '@stowage/repo'
      await new Repo(process.argv[1]).init({ Datastore: { Spec: JSON.parse(process.argv[2]) } })`
    const { stderr } = await runScript(init, repo.path, JSON.stringify(Spec))
    expect(stderr).toMatch(/new lies in a folder of another user.*sudo -u '#65534'/)
    await later()
    await openAndClose(repo)
    expect(rootsIn(outside)).toEqual(['', ...pathsIn(outside)])
  })

  it('does not look at the blocks in shard folders that have not changed', async () => {
    const { repo, cid } = await nobodysRepo()
    chownSync(fileOf(repo, cid), 0, 0)
    utimesSync(dirname(fileOf(repo, cid)), 1, 1)
    await openAndClose(repo)
    expect(statSync(fileOf(repo, cid)).uid).toBe(0)
  })

  it('changes no owner when it only reads', async () => {
    const { repo } = await nobodysRepo()
    chownSync(join(repo.path, 'config'), 0, 0)
    await openAndClose(repoAt(repo.path, { readOnly: true }))
    expect(rootsIn(repo.path)).toEqual(['config'])
  })

  const setpriv = {
    found: spawnSync('setpriv', ['--version']).status === 0,
    install: 'apt install util-linux',
  }
  describeWithProgram('without the right to chown', setpriv, () => {
    it('works, with one warning', async () => {
      const { repo } = await nobodysRepo()
      const node = [
        process.execPath,
        '--input-type=module',
        '--eval',
        `${WRITER}; await repo.close()`,
        repo.path,
      ]
      const { stderr } = await run('setpriv', ['--bounding-set=-chown', '--inh-caps=-chown', ...node], {
        cwd: PROJECT,
      })
      expect(stderr.match(/belongs to user 65534.*EPERM.*sudo -u/g)).toHaveLength(1)
    })
  })
})
