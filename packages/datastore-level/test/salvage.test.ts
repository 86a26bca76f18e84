import { createHash } from 'node:crypto'
import { existsSync, readdirSync, readFileSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { Level } from 'level'
import { describe, expect, it } from 'vitest'
import { all, bytes, key, keysOf } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { runScript, start, startScript } from '../../../testing/processes.js'
import { thinned, upTo } from '../../../testing/sweeps.js'
import { LevelDatastore } from '../src/index.js'
import { change, closedWith, copyOf, FILES, fileLike, HARMS } from './harms.js'
import { numbered, opened } from './stores.js'

const hash = (data) => createHash('sha256').update(data).digest('hex')
const filesIn = (folder) =>
  Object.fromEntries(
    readdirSync(folder)
      .filter((name) => name !== 'LOCK')
      .map((name) => [name, hash(readFileSync(join(folder, name)))]),
  )

/** What a kill leaves of 1,000 keys in a table, some of which are changed or deleted in a second table and the log. */
async function layered() {
  const path = tempFolder()
  const store = new LevelDatastore(path, { sync: false })
  const [model, written] = [{}, new Set()]
  for (const step of [1, 7, 30]) {
    await store.close()
    await opened(store)
    for (const [at, name] of numbered(1000).entries()) {
      if (at % step !== 0) continue
      if (step > 1 && at % 4 === 0) {
        delete model[name]
        await store.delete(key(name))
      } else {
        model[name] = hash(`${step}${name}`)
        written.add(name + model[name])
        await store.put(key(name), bytes(model[name]))
      }
    }
  }
  return { path: copyOf(path), model, written }
}

async function contentsOf(path) {
  const store = await opened(new LevelDatastore(path))
  await store.check()
  const pairs = await all(store.getMany(store.queryKeys({})))
  await store.close()
  return Object.fromEntries(pairs.map(({ key, value }) => [String(key), Buffer.from(value).toString()]))
}

describe('salvage', () => {
  it.each(['CURRENT', 'manifest'].flatMap((kind) => Object.keys(HARMS).map((harm) => [kind, harm])))(
    'loses nothing, and keeps the originals, when the %s is %s',
    async (kind, harm) => {
      const { path, model } = await layered()
      HARMS[harm](fileLike(path, FILES[kind]))
      const before = filesIn(path)
      const { backup } = await LevelDatastore.salvage(path)
      expect(await contentsOf(path)).toEqual(model)
      expect(filesIn(backup)).toEqual(before)
      expect(readdirSync(path).filter((name) => !/^(\d|LO|CURRENT|MANIFEST)/.test(name))).toEqual([
        'before-salvage-1',
        'lost',
      ])
    },
  )

  it.each([
    ['a manifest whose last record is altered', FILES.manifest, (data) => data.with(-1, data.at(-1) ^ 1)],
    ['a CURRENT without its line end', FILES.CURRENT, (data) => data.subarray(0, -1)],
    ['a table without its footer', FILES.table, (data) => data.subarray(0, -1)],
  ])('loses nothing of %s', async (_, pattern, edit) => {
    const { path, model } = await layered()
    change(fileLike(path, pattern), edit)
    await expect(new LevelDatastore(path).open()).rejects.toMatchObject({
      cause: { code: 'LEVEL_CORRUPTION' },
    })
    await LevelDatastore.salvage(path)
    expect(await contentsOf(path)).toEqual(model)
  })

  it.each([
    ['missing', 100],
    ['zeroed', 100],
    ['halved', 450],
    ['zeroed in the middle', 650],
  ])(
    'keeps only values that were written when a table is %s, and a log and CURRENT are damaged too',
    async (harm, least) => {
      const { path, written } = await layered()
      HARMS[harm](fileLike(path, FILES.table))
      HARMS['zeroed in the middle'](fileLike(path, FILES.log))
      HARMS.missing(join(path, 'CURRENT'))
      await LevelDatastore.salvage(path)
      const pairs = Object.entries(await contentsOf(path))
      expect(pairs.filter(([name, value]) => !written.has(name + value))).toEqual([])
      expect(pairs.length).toBeGreaterThan(least)
    },
  )

  it('changes nothing in a sound database', async () => {
    const { path } = await layered()
    const before = filesIn(path)
    expect(await LevelDatastore.salvage(path)).toBeUndefined()
    expect(filesIn(path)).toEqual(before)
  })

  it('works through a link, and keeps each backup', async () => {
    const link = join(tempFolder(), 'link')
    symlinkSync(await closedWith(['/a']), link)
    for (const count of [1, 2]) {
      HARMS.missing(join(link, 'CURRENT'))
      expect(await LevelDatastore.salvage(link)).toEqual({ backup: join(link, `before-salvage-${count}`) })
    }
    expect(await keysOf(await opened(new LevelDatastore(link)))).toEqual(['/a'])
  })

  it('rejects where there is no database, and makes none', async () => {
    const empty = tempFolder()
    for (const path of [empty, join(empty, 'absent')])
      await expect(LevelDatastore.salvage(path)).rejects.toThrow(/no LevelDB at/)
    expect(readdirSync(empty)).toEqual([])
  })

  it.each([
    ['a store', (path) => opened(new LevelDatastore(path))],
    ['the level package in this process', (path) => opened(new Level(path))],
    [
      'the level package in another process',
      (path) =>
        startScript(
          "import { Level } from 'level'; const db = new Level(process.argv[1]); await db.open(); console.log(); process.stdin.on('data', () => db)",
          path,
        ).nextLine(),
    ],
    [
      "the holder of Go's lock",
      (path) => start('flock', [join(path, 'LOCK'), 'sh', '-c', 'echo; read _']).nextLine(),
    ],
  ])('refuses a database that is in use by %s', async (_, use) => {
    const path = await closedWith(['/a'])
    await use(path)
    HARMS.missing(join(path, 'CURRENT'))
    await expect(LevelDatastore.salvage(path)).rejects.toThrow(/open in another store or process/)
    expect(existsSync(join(path, 'CURRENT'))).toBe(false)
  })

  it('is damaged or whole after a kill at any step, and can be run again', { timeout: 120_000 }, async () => {
    const { path: original, model } = await layered()
    HARMS.halved(fileLike(original, FILES.manifest))
    const run = (path, step) =>
      runScript(
        `import fs from 'node:fs/promises'
        import { syncBuiltinESMExports } from 'node:module'
        const [path, step] = process.argv.slice(1)
        let steps = 0
        for (const [name, call] of Object.entries(fs)) {
          if (!['rename', 'rm', 'link', 'mkdir', 'writeFile'].includes(name)) continue
          fs[name] = (...args) => (steps++ === Number(step) ? process.kill(process.pid, 'SIGKILL') : call(...args))
        }
        syncBuiltinESMExports()
        process.env.TMPDIR = ${JSON.stringify(tempFolder())}
        await (await import('@stowage/datastore-level')).LevelDatastore.salvage(path)
        console.log(steps)`,
        path,
        String(step),
      )
    for (const step of thinned(upTo(Number((await run(copyOf(original), 'none')).stdout)), 8)) {
      const path = copyOf(original)
      await expect(run(path, step)).rejects.toMatchObject({ signal: 'SIGKILL' })
      expect([model, 'LEVEL_CORRUPTION']).toContainEqual(
        await contentsOf(copyOf(path)).catch((error) => error.cause.code),
      )
      await LevelDatastore.salvage(path)
      expect(await contentsOf(path)).toEqual(model)
      expect(filesIn(join(path, 'before-salvage-1'))).toEqual(filesIn(original))
    }
  })
})
