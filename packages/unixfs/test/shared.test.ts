import { join } from 'node:path'
import { Repo } from '@stowage/repo'
import { describe, expect, it, onTestFinished } from 'vitest'
import { all } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { openedSharer } from '../../../testing/sharers.js'
import { mfs, unixfs } from '../src/index.js'

async function ownedElsewhere() {
  const repo = new Repo(join(tempFolder(), 'repo'), { shared: true })
  onTestFinished(() => repo.close())
  await repo.init()
  const owner = await openedSharer(repo.path)
  await repo.open()
  return { repo, owner }
}

const textOf = async (parts) => String(Buffer.concat(await all(parts)))

describe.each([{}, { tag: 'users/a' }])('the tree of %j in a shared repo', (options) => {
  it('takes every edit of a process while its owner edits without a pause, and collects', async () => {
    const { repo, owner } = await ownedElsewhere()
    await owner.run(`{
      const tree = mfs(repo, ${JSON.stringify(options)})
      globalThis.written = 0
      const edit = async () => { while (!globalThis.stops) await tree.write('/theirs-' + written++, 'x') }
      const collect = async () => { while (!globalThis.stops) for await (const _ of repo.gc()); }
      globalThis.busy = Promise.all([edit(), edit(), collect()])
    }`)
    const tree = mfs(repo, options)
    for (let n = 0; n < 25; n++) await tree.write(`/mine-${n}`, `content ${n}`)
    const theirs = await owner.run('((globalThis.stops = true), busy.then(() => written))')
    expect(await all(tree.ls('/'))).toHaveLength(25 + theirs)
    expect([await textOf(tree.cat('/mine-7')), await all(repo.verify())]).toEqual(['content 7', []])
  })

  it('applies an edit once, though the owner is killed before it can say so', async () => {
    const { repo, owner } = await ownedElsewhere()
    const tree = mfs(repo, options)
    await tree.write('/a', 'content')
    await owner.run("signalAtWrite('after')")
    await tree.mv('/a', '/b')
    expect(await owner.exited).toEqual([null, 'SIGKILL'])
    expect((await all(tree.ls('/'))).map(({ name }) => name)).toEqual(['b'])
  })
})

it('adds a file whole across a takeover and a GC', async () => {
  const { repo, owner } = await ownedElsewhere()
  async function* content() {
    for (let n = 0; n < 40; n++) {
      yield Buffer.alloc(100_000, 48 + n)
      if (n === 20) await owner.kill().then(() => all(repo.gc()))
    }
  }
  const { cid } = await unixfs(repo).add(content())
  await all(repo.gc())
  expect((await textOf(unixfs(repo).cat(cid))).length).toBe(4_000_000)
})
