import { murmur364 } from '@multiformats/murmur3'
import fc from 'fast-check'
import { expect, it } from 'vitest'
import { collected, pinsOf, stored } from '../../../testing/dags.js'
import { all, block, bytes } from '../../../testing/data.js'
import { filesNamed, namesOf, numbered, opened, rootOf } from './repos.js'

const imported = (fs, names, options) =>
  rootOf(fs.addAll(filesNamed(names), { wrapWithDirectory: true, pin: false, ...options }))

it('equals a fresh import after any edits, across the threshold for sharding in both directions', async () => {
  const { fs } = await opened()
  const names = numbered(120)
  const some = fc.subarray(names)
  const format = fc.record({
    profile: fc.constantFrom('unixfs-v0-2015', 'unixfs-v1-2025'),
    shardThreshold: fc.constantFrom(1, 2500, 1e5),
  })
  const property = fc.asyncProperty(
    format,
    some,
    fc.array(some, { maxLength: 3 }),
    async (options, first, rounds) => {
      const model = new Set(first)
      let root = await imported(fs, first, options)
      for (const toggled of rounds) {
        const directory = await fs.directory(root, options)
        for (const name of toggled) {
          if (model.delete(name)) await directory.remove(name)
          else {
            await directory.add(name, (await fs.add(name, { ...options, pin: false })).cid)
            model.add(name)
          }
        }
        expect((await namesOf(directory.list())).sort()).toEqual([...model].sort())
        root = await directory.save({ pin: false })
        expect(root).toEqual(await imported(fs, [...model], options))
      }
    },
  )
  await fc.assert(property, { seed: 1, numRuns: 60 })
})

it("gains one entry with each name that shares the start of another's hash, among 2,006", async () => {
  const { fs, reads } = await opened()
  const options = { shardThreshold: 1 }
  const names = numbered(2006)
  const startOf = (name) => String(murmur364.encode(bytes(name)).subarray(0, 2))
  const taken = new Set(names.map(startOf))
  let root = await imported(fs, names, options)
  for (const name of numbered(300, 5000).filter((name) => taken.has(startOf(name)))) {
    const { cid } = await fs.add(name)
    reads.calls.length = 0
    const directory = await fs.directory(root, options)
    await directory.add(name, cid)
    root = await directory.save()
    expect(reads.calls.length).toBeLessThan(25)
    expect(await all(fs.ls(root, { stat: false }))).toHaveLength(names.push(name))
  }
  expect(names.length).toBeGreaterThan(2010)
  const directory = await fs.directory(root)
  for (const name of names) expect((await directory.find(name)).name).toBe(name)
  expect(root).toEqual(await imported(fs, names, options))
})

it("keeps a directory's mode, mtime, CID version and hash, and pins what it saves", async () => {
  const { repo, fs } = await opened()
  const options = { hash: 'sha2-512', mode: 0o700, mtime: new Date(5000) }
  const directory = await fs.directory(await imported(fs, ['a', 'b'], options), {
    profile: 'unixfs-v0-2015',
    mode: undefined,
  })
  await directory.remove('b')
  const root = await directory.save()
  expect(root).toEqual(await imported(fs, ['a'], options))
  expect(await pinsOf(repo)).toEqual([`${root} recursive`])
})

it('refuses a taken name unless told, a bad one, an absent one and a missing block', async () => {
  const { fs } = await opened()
  const [a, b] = [await fs.add('a'), await fs.add('b')]
  const directory = await fs.directory()
  await directory.add('x', a.cid)
  await expect(directory.add('x', b.cid)).rejects.toMatchObject({ code: 'ERR_PATH_CONFLICT' })
  for (const name of ['', '..', 'a/b', 5])
    await expect(directory.add(name, b.cid)).rejects.toThrow(/A name is text/)
  for (const call of [directory.remove('y'), directory.add('y', block('absent').cid)])
    await expect(call).rejects.toMatchObject({ code: 'ERR_NOT_FOUND' })
  await directory.add('x', b.cid, { overwrite: true })
  expect(await all(directory.list())).toEqual([{ name: 'x', cid: b.cid, dagSize: b.dagSize }])
  await expect(fs.directory(a.cid)).rejects.toMatchObject({ code: 'ERR_WRONG_TYPE' })
})

it.each([1, 1e5])(
  'holds its whole DAG when it is saved with a hold (threshold %i)',
  async (shardThreshold) => {
    const { repo, fs } = await opened()
    const directory = await fs.directory(await imported(fs, numbered(400), { shardThreshold }), {
      shardThreshold,
    })
    const child = await fs.add('a child of many blocks', { chunker: 'size-4', pin: false })
    await directory.add('child', child.cid)
    const hold = repo.hold()
    const cid = await directory.save({ pin: false, hold })
    await collected(repo)
    await repo.pins.add(cid)
    await repo.pins.rm(cid)
    hold.release()
    await collected(repo)
    expect(await stored(repo)).toEqual([])
  },
)

it('is not saved with a hold once an entry that was added has been collected', async () => {
  const { repo, fs } = await opened()
  const directory = await fs.directory()
  const { cid } = await fs.add('child', { pin: false })
  await directory.add('child', cid)
  await collected(repo)
  await expect(directory.save({ pin: false, hold: repo.hold() })).rejects.toMatchObject({
    code: 'ERR_BROKEN_DAG',
    cid,
  })
  await directory.remove('child')
  await directory.save({ pin: false, hold: repo.hold() })
})
