import { hash } from 'node:crypto'
import { join, posix } from 'node:path'
import * as dagPb from '@ipld/dag-pb'
import { Repo } from '@stowage/repo'
import { mfs, unixfs } from '@stowage/unixfs'
import { expect, it } from 'vitest'
import { all } from '../testing/data.js'
import { tempFolder } from '../testing/folders.js'
import { seededRandom } from '../testing/seeded-random.js'
import { thinned, upTo } from '../testing/sweeps.js'
import { noise } from '../testing/trees.js'
import { describeWithKubo, Kubo } from './kubo.js'
import { kuboTree, RandomEdits } from './mfs-edits.js'

const PROFILES = { CIDv0: [], 'unixfs-v1-2025': ['unixfs-v1-2025'] }

async function kuboWith(profile, settings) {
  const kubo = await Kubo.init(...PROFILES[profile])
  await using repo = new Repo(kubo.path)
  await repo.open()
  const Import = { ...(await repo.config.get('Import')), ...settings }
  await repo.config.set('Import', Import)
  return { kubo, Import }
}

/** Directories and files to copy in: of both CID versions, and with a mode and an mtime. */
async function addSources(path) {
  await using repo = new Repo(path)
  await repo.open()
  const fs = unixfs(repo)
  const metadata = { mode: 0o750, mtime: { secs: 1_700_000_000, nsecs: 5 } }
  const sources = []
  const note = (cid, entry) => sources.push({ path: `/ipfs/${cid}`, entry })
  for (const options of [metadata, { cidVersion: 1 }])
    note(await (await fs.directory(undefined, options)).save(), { type: 'directory', mode: options.mode })
  for (const [size, options] of [
    // Kubo damages a small dag-pb file of the balanced layout when it extends one, also one of its own.
    [9, { layout: 'trickle' }],
    [9, { cidVersion: 1 }],
    [9, { layout: 'trickle', ...metadata }],
    [20_000, { chunker: 'size-1000', maxLinks: 4 }],
  ]) {
    const bytes = Buffer.from(noise('source', size))
    note((await fs.add(bytes, options)).cid, { type: 'file', mode: options.mode, bytes })
  }
  return sources
}

/** A tree in the form of the model, read by its own calls. */
async function entriesIn(tree, path = '/') {
  const { type, mode } = await tree.stat(path)
  if (type === 'file') return [[path, { type, mode, bytes: Buffer.concat(await all(tree.cat(path))) }]]
  const entries = [[path, { type, mode }]]
  for (const { name } of await all(tree.ls(path)))
    entries.push(...(await entriesIn(tree, posix.join(path, name))))
  return entries
}

const summaryOf = (entries) =>
  [...entries]
    .map(([path, { type, mode, bytes }]) =>
      [path, type, mode, bytes?.length, bytes && hash('sha1', bytes)].join(' '),
    )
    .sort()

const isShard = (bytes) => dagPb.decode(bytes).Data[1] === 5

/** What a plain directory counts towards the threshold. */
function sizeOf(bytes, profile) {
  if (profile !== 'CIDv0') return bytes.length
  return dagPb
    .decode(bytes)
    .Links.reduce((sum, { Name, Hash }) => sum + Buffer.byteLength(Name) + Hash.bytes.length, 0)
}

/** Of the names in the random edits, with the label of a shard's link. */
const LONGEST_NAME = 22

const casesOf = (seeds) =>
  thinned(
    upTo(seeds).flatMap((seed) => Object.keys(PROFILES).map((profile) => [profile, seed])),
    7,
  )

describeWithKubo('MFS beside Kubo', () => {
  it.each(casesOf(4))(
    'with %s, the same mkdir, cp, mv and rm lead to the same roots (seed %i)',
    async (profile, seed) => {
      const threshold = 400 + 37 * seed
      const { kubo, Import } = await kuboWith(profile, {
        UnixFSHAMTDirectorySizeThreshold: threshold,
        UnixFSHAMTDirectoryMaxFanout: seed % 2 ? 8 : 256,
      })
      await using repo = new Repo(join(tempFolder(), 'repo'))
      await repo.init({ Import })
      const [sources] = [await addSources(kubo.path), await addSources(repo.path)]
      await Promise.all([kubo.daemon(), repo.open()])
      const [ours, theirs] = [mfs(repo), kuboTree(kubo)]

      const edits = new RandomEdits(seededRandom(`${profile} ${seed}`), sources)
      const switches = { true: 0, false: 0 }
      const wasSharded = new Map()
      const inBoth = ([call, ...args]) => Promise.all([ours[call](...args), theirs[call](...args)])
      const roots = async () => [String(await ours.root()), await theirs.root()]
      const ourBlock = async (path) => repo.blocks.get((await ours.stat(path)).cid)

      // When Kubo updates an entry of a shard it leaves that entry's name out of the size. So a directory that is over
      // the threshold by less than a name changes form with each flush. One more entry takes it out of that range.
      let undecided = 0
      async function growUndecided() {
        for (const [path, { type }] of [...edits.entries]) {
          if (type !== 'directory') continue
          const blocks = [
            await ourBlock(path),
            await kubo.rpcBytes(`block/get?arg=${(await theirs.stat(path)).cid}`),
          ]
          const plain = blocks.filter((bytes) => !isShard(bytes))
          const excess = plain.length === 1 ? sizeOf(plain[0], profile) - threshold : 0
          if (excess <= 0 || excess > LONGEST_NAME) continue
          undecided++
          await inBoth(edits.grow(path))
        }
      }

      for (const step of upTo(200)) {
        const edit = edits.next()
        await inBoth(edit)
        let [our, their] = await roots()
        // Kubo also makes a shard plain only when its running count of the size has fallen. For a directory just under
        // the threshold that can take two more flushes, which looking at its entries brings about.
        for (const _ of upTo(2)) if (our !== their) [our, their] = await growUndecided().then(roots)
        expect(our, `step ${step}: ${JSON.stringify(edit)}`).toBe(their)
        for (const path of edits.busyDirectories.filter((path) => edits.entries.has(path))) {
          const now = isShard(await ourBlock(path))
          if (now !== (wasSharded.get(path) ?? false)) switches[now]++
          wasSharded.set(path, now)
        }
      }
      expect(undecided).toBeLessThan(10)
      expect(Math.min(switches.true, switches.false)).toBeGreaterThan(1)
    },
  )

  it.each(casesOf(2))(
    "with %s, each reads and goes on editing the other's tree, with writes at offsets (seed %i)",
    async (profile, seed) => {
      const { kubo } = await kuboWith(profile, {
        UnixFSHAMTDirectorySizeThreshold: 400,
        UnixFSChunker: `size-${seed % 2 ? 100 : 4096}`,
      })
      const edits = new RandomEdits(seededRandom(`${profile} ${seed}`), await addSources(kubo.path), {
        writes: true,
      })

      async function takeTurn(tree) {
        expect(summaryOf(await entriesIn(tree))).toEqual(summaryOf(edits.entries))
        for (const _ of upTo(40)) {
          const [call, ...args] = edits.next()
          await tree[call](...args)
        }
      }
      for (const _ of upTo(2)) {
        const daemon = await kubo.daemon()
        await kubo.rpc('repo/gc')
        await takeTurn(kuboTree(kubo))
        await daemon.kill('SIGTERM')

        await using repo = new Repo(kubo.path)
        await repo.open()
        await all(repo.gc())
        await takeTurn(mfs(repo))
        expect(await all(repo.verify())).toEqual([])
      }
      await kubo.daemon()
      expect(summaryOf(await entriesIn(kuboTree(kubo)))).toEqual(summaryOf(edits.entries))
    },
  )

  it.each(Object.keys(PROFILES))(
    'with %s, a new file has the CID that Kubo gives it, and Kubo extends every file of ours',
    async (profile) => {
      const { kubo } = await kuboWith(profile, { UnixFSChunker: 'size-100' })
      const metadata = { mode: 0o640, mtime: new Date(1e12) }
      const cases = [0, 5, 250, 20_000].flatMap((size) =>
        [{}, { offset: 0 }, metadata, { ...metadata, rawLeaves: true }].map((options, at) => ({
          path: `/${size}-${at}`,
          content: noise('new', size),
          options,
        })),
      )
      await using repo = new Repo(kubo.path)
      await repo.open()
      for (const { path, content, options } of cases) await mfs(repo).write(path, content, options)
      await repo.close()

      await kubo.daemon()
      const theirs = kuboTree(kubo)
      for (const size of [5, 250]) {
        await theirs.write(`/${size}`, noise('new', size), { create: true })
        expect((await theirs.stat(`/${size}-0`)).cid).toBe((await theirs.stat(`/${size}`)).cid)
      }
      for (const { path, content, options } of cases) {
        await theirs.write(path, 'more', { offset: content.length })
        const [bytes] = await all(theirs.cat(path))
        expect(
          [bytes.equals(Buffer.concat([content, Buffer.from('more')])), (await theirs.stat(path)).mode],
          path,
        ).toEqual([true, options.mode])
      }
    },
  )
})
