import { Repo } from '@stowage/repo'
import { mfs } from '@stowage/unixfs'
import { expect, it } from 'vitest'
import { cbor, folder, hashesOf, inline, leaves, putAll, stored, tree } from '../testing/dags.js'
import { all } from '../testing/data.js'
import { describeWithKubo, Kubo } from './kubo.js'

async function inRepo({ path }, work) {
  await using repo = new Repo(path)
  await repo.open()
  return await work(repo)
}

async function tagged(repo, name, dag, options) {
  await putAll(repo, dag.blocks)
  await repo.tags.set(name, dag.cid, options)
}

const tagsOf = (kubo) => inRepo(kubo, (repo) => all(repo.tags.list()))

/** Runs Kubo's GC and its check of the pins, and then ours. Gives the blocks that are left, beside Kubo's empty MFS. */
async function leftByKubo(kubo) {
  await kubo.text('repo', 'gc')
  expect(await kubo.text('pin', 'verify')).toBe('')
  const [empty] = hashesOf([folder()])
  return await inRepo(kubo, async (repo) => {
    expect(await all(repo.verify())).toEqual([])
    return (await stored(repo)).filter((hash) => hash !== empty)
  })
}

describeWithKubo('tags in a repo that Kubo uses', () => {
  it("keep their DAGs through Kubo's GC, and what they have left is collected", async () => {
    const kubo = await Kubo.init()
    const [old, moved, twice, removed] = ['old', 'moved', 'twice', 'removed'].map((name) => tree(name))
    const [leaf, beneathInline] = leaves(2)
    await inRepo(kubo, async (repo) => {
      await tagged(repo, 'site', old)
      await tagged(repo, 'site', moved, { expected: old.cid })
      for (const name of ['one', 'two', 'é'.repeat(100)]) await tagged(repo, name, twice)
      await tagged(repo, 'removed', removed)
      await tagged(repo, 'leaf', { cid: leaf.cid, blocks: [leaf] })
      await tagged(repo, 'inline', { cid: inline(cbor(beneathInline)).cid, blocks: [beneathInline] })
      for (const name of ['one', 'removed']) await repo.tags.delete(name)
    })
    const [left, kept] = [
      await leftByKubo(kubo),
      hashesOf([...moved.blocks, ...twice.blocks, leaf, beneathInline]),
    ]
    // The tag of an identity CID has a block of its own, which links to that.
    expect([left.filter((hash) => kept.includes(hash)), left.length]).toEqual([kept, kept.length + 1])
    expect(await kubo.text('pin', 'ls', '--type=recursive', '--names')).toMatch(
      / recursive stowage-tag:site$/m,
    )
  })

  it('keep what is there of a partial DAG, also once more of it has come, and never fail that GC', async () => {
    const kubo = await Kubo.init()
    const [whole, holed, absent] = [tree('whole'), tree('holed', 600), tree('absent')]
    const [lostLeaf, ...keptLeaves] = holed.files
    const root = cbor(whole, holed, absent, inline(cbor(lostLeaf)))
    const there = [root, ...whole.blocks, holed.root, holed.inner, ...keptLeaves]
    await inRepo(kubo, (repo) => tagged(repo, 'part', { cid: root.cid, blocks: there }, { partial: true }))
    const hasAll = async (blocks) =>
      expect(await leftByKubo(kubo)).toEqual(expect.arrayContaining(hashesOf(blocks)))
    await hasAll(there)

    const more = [absent.root, absent.inner, absent.files[0]]
    await inRepo(kubo, async (repo) => {
      await putAll(repo, more)
      await all(repo.gc())
    })
    await hasAll([...there, ...more])
    await inRepo(kubo, (repo) => repo.tags.delete('part'))
    expect(await leftByKubo(kubo)).toEqual([])
  })

  it('keep a tree that is edited by path, which Kubo reads by its CID', async () => {
    const kubo = await Kubo.init()
    const root = await inRepo(kubo, async (repo) => {
      const mine = mfs(repo, { tag: 'mine' })
      for (const text of ['first', 'second']) await mine.write('/a/b', text, { parents: true })
      return await mine.root()
    })
    expect(await leftByKubo(kubo)).toHaveLength(3)
    expect([await kubo.text('cat', `${root}/a/b`), await kubo.text('files', 'ls')]).toEqual(['second', ''])
  })

  it.each([[[]], [['--recursive=false']]])(
    'are not disturbed by ipfs pin add and rm %j of the tagged CID',
    async (flags) => {
      const kubo = await Kubo.init()
      const dag = tree('shared')
      await inRepo(kubo, (repo) => tagged(repo, 'mine', dag, { metadata: { a: 'b' } }))
      const before = await tagsOf(kubo)
      await expect(kubo.text('pin', 'rm', String(dag.cid))).rejects.toThrow(/not pinned/)
      await kubo.text('pin', 'add', ...flags, String(dag.cid))
      expect(await tagsOf(kubo)).toEqual(before)
      await kubo.text('pin', 'rm', String(dag.cid))
      expect([await leftByKubo(kubo), await tagsOf(kubo)]).toEqual([hashesOf(dag.blocks), before])
      expect(await inRepo(kubo, (repo) => repo.tags.delete('mine', { free: true }))).toEqual({
        freed: dag.blocks.length,
      })
    },
  )

  it("disturb none of Kubo's pins as they are set, moved and freed", async () => {
    const kubo = await Kubo.init()
    const [deep, shallow] = [tree('deep'), tree('shallow')]
    await inRepo(kubo, (repo) => putAll(repo, [...deep.blocks, ...shallow.blocks]))
    await kubo.text('pin', 'add', '--name=deep', String(deep.cid))
    await kubo.text('pin', 'add', '--name=shallow', '--recursive=false', String(shallow.cid))
    const ownPins = async () => [
      ...(await kubo.lines('pin', 'ls', '--names', '--type=recursive')),
      ...(await kubo.lines('pin', 'ls', '--names', '--type=direct')),
    ]
    const before = await ownPins()

    await inRepo(kubo, async (repo) => {
      await repo.tags.set('a', deep.cid)
      await repo.tags.set('b', deep.cid)
      await repo.tags.set('b', shallow.cid)
    })
    expect((await ownPins()).filter((line) => !line.includes(' stowage-tag:'))).toEqual(before)
    await inRepo(kubo, async (repo) => {
      for (const name of ['a', 'b']) await repo.tags.delete(name, { free: true })
    })
    expect([await ownPins(), await leftByKubo(kubo)]).toEqual([
      before,
      hashesOf([...deep.blocks, shallow.root]),
    ])
  })

  it('leave a pin that was updated as Kubo itself would', async () => {
    const [ours, theirs] = [await Kubo.init(), await Kubo.init()]
    const [old, next] = [tree('old'), tree('next')]
    for (const kubo of [ours, theirs]) {
      await inRepo(kubo, (repo) => putAll(repo, [...old.blocks, ...next.blocks]))
      await kubo.text('pin', 'add', '--name=site', String(old.cid))
    }
    await inRepo(ours, (repo) => repo.pins.update(old.cid, next.cid))
    await theirs.text('pin', 'update', String(old.cid), String(next.cid))
    expect(await ours.lines('pin', 'ls', '--names')).toEqual(await theirs.lines('pin', 'ls', '--names'))
    expect(await leftByKubo(ours)).toEqual(hashesOf(next.blocks))
  })
})
