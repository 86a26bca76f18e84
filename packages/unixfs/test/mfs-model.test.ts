import { describe, expect, it } from 'vitest'
import { all } from '../../../testing/data.js'
import { seededRandom } from '../../../testing/seeded-random.js'
import { thinned, upTo } from '../../../testing/sweeps.js'
import { mfs } from '../src/index.js'
import { decodeNode } from '../src/node-format.js'
import { joined, opened, rootOf } from './repos.js'
import { contentsOf, KINDS, patched, textAt } from './trees.js'

/** A tree as a map from each path to its text, or to `null` for a directory. A call that fails throws. */
class Model {
  paths = new Map([['', null]])

  write(path, text, { parents, offset }) {
    need(this.paths.get(path) !== null)
    this.#put(path, offset === undefined ? text : patched(this.paths.get(path) ?? '', offset, text), parents)
  }

  mkdir(path, { parents }) {
    need(!this.paths.has(path) || (parents && this.paths.get(path) === null))
    this.#put(path, null, parents)
  }

  cp(from, to, { parents, overwrite }) {
    need(this.paths.has(from) && (!this.paths.has(to) || (overwrite && this.paths.get(to) !== null)))
    for (const [path, value] of this.#beneath(from)) this.#put(to + path.slice(from.length), value, parents)
  }

  mv(from, given) {
    const to =
      given !== from && this.paths.get(given) === null ? given + from.slice(from.lastIndexOf('/')) : given
    need(this.paths.has(from) && !to.startsWith(`${from}/`))
    if (to === from) return
    this.cp(from, to, { overwrite: to === given })
    this.rm(from, { recursive: true })
  }

  rm(path, { recursive }) {
    need(this.paths.has(path) && (recursive || this.paths.get(path) !== null))
    for (const [inner] of this.#beneath(path)) this.paths.delete(inner)
  }

  #beneath(top) {
    return [...this.paths].filter(([path]) => `${path}/`.startsWith(`${top}/`)).sort()
  }

  #put(path, value, parents) {
    const parent = path.slice(0, path.lastIndexOf('/'))
    if (parents && !this.paths.has(parent)) this.#put(parent, null, true)
    need(this.paths.get(parent) === null)
    this.paths.set(path, value)
  }
}

const REFUSED = Symbol('refused')
function need(condition) {
  if (!condition) throw REFUSED
}

function dice(seed) {
  const random = seededRandom(seed)
  const below = (limit) => Math.floor(random() * limit)
  const text = (most) =>
    Array.from({ length: below(most) }, () => 'abcdefghijklmnopqrstuvwxyz'[below(26)]).join('')
  return { below, text, pick: (items) => items[below(items.length)] }
}

describe.each(KINDS)('%s', (_, kind) => {
  it.each(thinned(upTo(25), 25))('agrees with a map of paths, beside a GC (seed %i)', async (seed) => {
    const { repo, fs } = await opened()
    await repo.config.set('Import', { UnixFSDirectoryMaxLinks: 3, UnixFSHAMTDirectoryMaxFanout: 8 })
    const [model, { below, pick, text }] = [new Model(), dice(seed)]
    const known = () => pick([...model.paths.keys()])
    const fresh = () => `${pick(['', known(), known()])}${pick(['', '', '/p'])}/${pick('abcdefg')}`
    const path = () => pick([known(), fresh()]) || '/a'
    const often = () => below(3) > 0
    const calls = [
      () => ['write', fresh(), text(20), { parents: often() }],
      () => ['write', path(), text(20), { parents: often(), offset: below(30), chunker: 'size-8' }],
      () => ['mkdir', fresh(), { parents: often() }],
      () => ['cp', known() || '/a', path(), { parents: often(), overwrite: often() }],
      () => ['mv', known() || '/a', path()],
      () => ['rm', path(), { recursive: often() }],
    ]

    for (let round = 0; round < 10; round++) {
      const collecting = all(repo.gc())
      const outcomes = upTo(1 + below(20)).map(() => {
        const [name, ...args] = pick(calls)()
        let expected = 'done'
        try {
          model[name](...args)
        } catch (error) {
          if (error !== REFUSED) throw error
          expected = expect.stringMatching(/^ERR_(NOT_FOUND|PATH_CONFLICT|WRONG_TYPE|INVALID_PARAMETERS)$/)
        }
        const outcome = mfs(repo, kind)
          [name](...args)
          .then(
            () => 'done',
            (error) => error.code ?? error,
          )
        return outcome.then((found) => expect(found, JSON.stringify([name, ...args])).toEqual(expected))
      })
      await Promise.all([collecting, ...outcomes])
      expect({ '': null, ...(await contentsOf(mfs(repo, kind))) }).toEqual(Object.fromEntries(model.paths))
    }

    // With its files written whole, its directories are those of a fresh import.
    const entries = [...model.paths]
      .slice(1)
      .map(([path, content]) => ({ path, content: content ?? undefined }))
    const tree = mfs(repo, kind)
    await Promise.all(entries.map(({ path, content }) => content === undefined || tree.write(path, content)))
    // As with `ipfs files write`, files in Kubo's MFS are trickle DAGs.
    const layout = kind.tag === undefined ? 'trickle' : 'balanced'
    const options = { wrapWithDirectory: true, onlyHash: true, maxDirectoryLinks: 3, shardFanout: 8, layout }
    expect(String(await tree.root())).toBe(String(await rootOf(fs.addAll(entries, options))))
  })
})

describe('a write at an offset', () => {
  const LAYOUTS = [{}, { layout: 'trickle' }, { cidVersion: 1 }, { mode: 0o600, rawLeaves: true }]

  it.each(thinned(upTo(60), 21))('agrees with a string, in a file of any layout (seed %i)', async (seed) => {
    const { repo } = await opened()
    const [tree, { below, text }] = [mfs(repo), dice(seed)]
    let model = text(120)
    await tree.write('/f', model, { chunker: 'size-5', maxLinks: 3, ...LAYOUTS[seed % 4] })
    for (let step = 0; step < 12; step++) {
      const [offset, added, truncate] = [below(model.length + 20), text(step % 2 ? 6 : 50), below(12) === 0]
      const content = step % 3 ? added : [added.slice(0, 7), added.slice(7)]
      await tree.write('/f', content, { offset, truncate, chunker: 'size-7', maxLinks: 4 })
      model = patched(truncate ? '' : model, offset, added)
      expect(await textAt(tree, '/f')).toBe(model)
    }
    expect((await tree.stat('/f')).mode).toBe(LAYOUTS[seed % 4].mode)
  })

  it('keeps the bytes of a node that has links too', async () => {
    const { repo, fs, craft } = await opened()
    const { cid, dagSize } = await fs.add('world')
    const node = {
      kind: 'FILE',
      data: Buffer.from('hello '),
      links: [{ name: '', cid, dagSize }],
      sizes: [5],
    }
    const tree = mfs(repo)
    for (const offset of [0, 5, 6, 11]) {
      await tree.cp(await craft(node), `/${offset}`)
      await tree.write(`/${offset}`, '!?', { offset })
      expect(await textAt(tree, `/${offset}`)).toBe(patched('hello world', offset, '!?'))
    }
  })

  it('reads and writes a few blocks, however large the file', async () => {
    const { repo, reads } = await opened()
    const [tree, format] = [mfs(repo), { chunker: 'size-4', maxLinks: 8, layout: 'balanced' }]
    await tree.write(
      '/f',
      upTo(512).map((n) => String(n).padStart(4)),
      format,
    )
    const before = (await all(repo.blocks.list())).length
    reads.calls.length = 0
    await tree.write('/f', 'xy', { offset: 1003, ...format })
    expect(reads.calls.length).toBeLessThan(20)
    // Two leaves, the three nodes above them, and the directory.
    expect((await all(repo.blocks.list())).length - before).toBe(6)
  })

  it('leaves a file as shallow after many appends as a balanced tree', async () => {
    const { repo } = await opened()
    const tree = mfs(repo)
    await Promise.all(
      upTo(128).map((n) => tree.write('/f', 'ab', { offset: 2 * n, chunker: 'size-4', maxLinks: 4 })),
    )
    async function depthOf(cid) {
      const { links = [] } = decodeNode(cid, await repo.blocks.get(cid))
      return Math.max(0, ...(await Promise.all(links.map(async ({ cid }) => 1 + (await depthOf(cid))))))
    }
    expect(await depthOf((await tree.stat('/f')).cid)).toBe(Math.log2(64) / 2)
  })

  it('makes a hole of a terabyte from a few blocks', async () => {
    const { repo } = await opened()
    const tree = mfs(repo)
    await tree.write('/f', 'start')
    await tree.write('/f', 'end', { offset: 2 ** 40 })
    await tree.write('/f', 'middle', { offset: 2 ** 39 })
    const at = async (offset) => String(await joined(tree.cat('/f', { offset, length: 8 })))
    expect([await at(0), await at(2 ** 39 - 1), await at(2 ** 40 - 2)]).toEqual([
      'start\0\0\0',
      '\0middle\0',
      '\0\0end',
    ])
    expect((await all(repo.blocks.list())).length).toBeLessThan(25)
  })
})
