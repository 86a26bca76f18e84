import { execFileSync } from 'node:child_process'
import {
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  symlinkSync,
  utimesSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { describe, expect, it } from 'vitest'
import { pinsOf } from '../../../testing/dags.js'
import { all, block, bytes } from '../../../testing/data.js'
import { snapshot, tempFolder } from '../../../testing/folders.js'
import { seededRandom } from '../../../testing/seeded-random.js'
import { noise, randomTree, treeAt } from '../../../testing/trees.js'
import { filesNamed, linksTo, namesOf, opened, rootOf } from './repos.js'

const CONFLICT = { code: 'ERR_PATH_CONFLICT' }

it.each([1, 2, 3])(
  'a tree comes back from the repo with its modes, times and symlinks (seed %i)',
  async (seed) => {
    const { fs } = await opened()
    const source = randomTree(join(tempFolder(), 'tree'), seededRandom(seed))
    writeFileSync(join(source, 'large'), noise('large', 5_000_000))
    utimesSync(join(source, 'large'), 1, '-1.5')
    utimesSync(source, 1, 1)
    const options = { hidden: true, preserveMode: true, preserveMtime: true, shardThreshold: 500 }
    const target = join(tempFolder(), 'new/copy')
    await fs.writeTo(await rootOf(fs.addPath(source, options)), target)
    expect(treeAt(target)).toEqual(treeAt(source))
  },
)

describe('addPath', () => {
  it('leaves out hidden names unless asked, and follows no symlink', async () => {
    const { fs } = await opened()
    const source = tempFolder()
    writeFileSync(join(source, '.secret'), 'x')
    symlinkSync('.', join(source, 'loop'))
    expect(await namesOf(fs.ls(await rootOf(fs.addPath(source))))).toEqual(['loop'])
    expect(await namesOf(fs.ls(await rootOf(fs.addPath(`${source}/.`, { hidden: true }))))).toEqual([
      '.secret',
      'loop',
    ])
  })

  it.each([['a pipe', (path) => execFileSync('mkfifo', [join(path, 'pipe')]), /pipe: it is not a file/]])(
    'names %s rather than skip it, and pins nothing',
    async (_, make, message) => {
      const { repo, fs } = await opened()
      const source = tempFolder()
      make(source)
      await expect(all(fs.addPath(source))).rejects.toThrow(message)
      expect(await pinsOf(repo)).toEqual([])
    },
  )

  it('names a path that is absent, and two paths with one name', async () => {
    const { fs } = await opened()
    const [a, b] = [join(tempFolder(), 'same'), join(tempFolder(), 'same')]
    await expect(all(fs.addPath(a))).rejects.toMatchObject({
      code: 'ERR_FILE_SYSTEM',
      cause: { code: 'ENOENT' },
    })
    for (const path of [a, b]) mkdirSync(path)
    await expect(all(fs.addPath([a, b], { wrapWithDirectory: true }))).rejects.toMatchObject(CONFLICT)
  })
})

describe('writeTo', () => {
  async function site() {
    const base = tempFolder()
    const [outside, target] = [join(base, 'outside'), join(base, 'inner/target')]
    mkdirSync(outside)
    mkdirSync(target, { recursive: true })
    writeFileSync(join(outside, 'x'), 'precious')
    return { ...(await opened()), outside, target, before: snapshot(outside) }
  }

  it.each(['..', '.', '', '../x', '/x', 'a/b', 'a\0'])('refuses the name %j', async (name) => {
    const { fs, craft, target } = await site()
    const root = await craft({ kind: 'DIRECTORY', links: linksTo([[name, (await fs.add('evil')).cid]]) })
    await expect(fs.writeTo(root, target, { overwrite: true })).rejects.toThrow(/could lead out/)
    await expect(all(fs.walk(root))).rejects.toThrow(/could lead out/)
    expect(readdirSync(join(target, '..'), { recursive: true })).toEqual(['target'])
  })

  it.each([false, true])(
    'never writes through a symlink of the DAG or of the target (overwrite: %s)',
    async (overwrite) => {
      const { fs, craft, target, outside, before } = await site()
      const link = await craft({
        kind: 'SYMLINK',
        data: bytes(outside),
        mode: 0o777,
        mtime: { secs: 1, nsecs: 0 },
      })
      const inner = await rootOf(
        fs.addAll(filesNamed(['x', 'new']), { wrapWithDirectory: true, mode: 0o777 }),
      )
      const holding = (cid) => craft({ kind: 'DIRECTORY', links: linksTo([['a', cid]]) })
      await fs.writeTo(await holding(link), target)
      const [first] = await Promise.allSettled([fs.writeTo(inner, join(target, 'a/'), { overwrite })])

      symlinkSync(outside, join(target, 'folder'))
      symlinkSync(join(outside, 'x'), join(target, 'file'))
      symlinkSync(join(outside, 'absent'), join(target, 'dangling'))
      const results = [first]
      for (const path of ['folder/x', 'file', 'dangling']) {
        const root = await rootOf(fs.addAll(filesNamed([path]), { wrapWithDirectory: true }))
        results.push(...(await Promise.allSettled([fs.writeTo(root, target, { overwrite })])))
      }
      expect(results.map(({ reason }) => reason?.code)).toEqual(
        Array(4).fill(overwrite ? undefined : CONFLICT.code),
      )
      expect(snapshot(outside)).toEqual(before)
    },
  )

  it('replaces a file only when asked and only with a whole one, and never a folder', async () => {
    const { repo, fs, outside, before } = await site()
    const [whole, broken] = [
      await fs.add('new'),
      await fs.add('aaabbb', { chunker: 'size-3', rawLeaves: true, pin: false }),
    ]
    await repo.blocks.delete(block('bbb').cid)
    const x = join(outside, 'x')
    await expect(fs.writeTo(whole.cid, x)).rejects.toMatchObject(CONFLICT)
    await expect(fs.writeTo(whole.cid, outside, { overwrite: true })).rejects.toMatchObject(CONFLICT)
    await expect(
      fs.writeTo(await rootOf(fs.addAll([{ path: 'folder' }])), x, { overwrite: true }),
    ).rejects.toMatchObject(CONFLICT)
    await expect(fs.writeTo(broken.cid, x, { overwrite: true })).rejects.toThrow(/no block/)
    await expect(fs.writeTo(broken.cid, join(outside, 'half'))).rejects.toThrow(/no block/)
    expect(snapshot(outside)).toEqual(before)
    await fs.writeTo(whole.cid, x, { overwrite: true })
    expect(readFileSync(x, 'utf8')).toBe('new')
  })

  it('gives no file setuid, and leaves the mode of a folder that was there', async () => {
    const { fs, target } = await site()
    const { mode } = lstatSync(target)
    await fs.writeTo(
      await rootOf(fs.addAll(filesNamed(['x']), { wrapWithDirectory: true, mode: 0o6777 })),
      target,
    )
    expect([lstatSync(target).mode, lstatSync(join(target, 'x')).mode]).toEqual([mode, 0o100777])
  })
})
