// One use of tags and their trees, for every kind of repo. Each half refers only to its arguments, so that its source
// can run in a page too. A test closes and opens the repo between the two.

export async function beforeReopening(repo, { unixfs, mfs }) {
  const fs = unixfs(repo)
  const add = async (text) => (await fs.add(text, { pin: false, rawLeaves: true })).cid
  const outcomeOf = (call) =>
    call.then(
      () => 'done',
      ({ code }) => code,
    )

  const shared = await add('shared')
  await repo.tags.set('users/bob', shared, {
    expected: null,
    metadata: { plan: 'free' },
    expiresAt: new Date(4e12),
  })
  await repo.tags.set('users/ann', shared)
  await repo.pins.add(shared)
  await repo.tags.set('race', await add('start'))
  const expected = (await repo.tags.get('race')).cid
  const rivals = await Promise.all(['a', 'b', 'c', 'd'].map(add))
  const race = await Promise.all(rivals.map((cid) => outcomeOf(repo.tags.set('race', cid, { expected }))))
  const isWinnerStored = rivals[race.indexOf('done')].equals((await repo.tags.get('race')).cid)

  const entries = ['here', 'elsewhere'].map((name) => ({ path: `top/${name}`, content: name }))
  const added = {}
  for await (const { path, cid } of fs.addAll(entries, { pin: false })) added[path] = cid
  await repo.blocks.delete(added['top/elsewhere'])
  const incomplete = await outcomeOf(repo.tags.set('part', added.top))
  await repo.tags.set('part', added.top, { partial: true })

  const trees = [0, 1].map(() => mfs(repo, { tag: 'trees/ü' }))
  await Promise.all([0, 1, 2, 3].map((n) => trees[n % 2].write(`/in/${n}`, `file ${n}`, { parents: true })))
  await trees[0].mv('/in/3', '/moved')
  await trees[1].rm('/in/2')
  await mfs(repo).write('/own', 'in MFS')
  return { race: race.sort(), isWinnerStored, incomplete }
}

export const BEFORE_REOPENING = {
  race: ['ERR_CONFLICT', 'ERR_CONFLICT', 'ERR_CONFLICT', 'done'],
  isWinnerStored: true,
  incomplete: 'ERR_BROKEN_DAG',
}

export async function afterReopening(repo, { unixfs, mfs }) {
  async function all(items) {
    const found = []
    for await (const item of items) found.push(item)
    return found
  }
  const textOf = async (pieces) => new Blob(await all(pieces)).text()
  const namesOf = async (items) => (await all(items)).map(({ name }) => name)
  const [fs, tree] = [unixfs(repo), mfs(repo, { tag: 'trees/ü' })]

  await all(repo.gc())
  const { cid: shared, metadata, expiresAt } = await repo.tags.get('users/bob')
  const kept = {
    tags: await namesOf(repo.tags.list()),
    users: await namesOf(repo.tags.list({ prefix: 'users/' })),
    details: [metadata, expiresAt.getTime()],
    pins: (await all(repo.pins.ls())).length,
    part: await textOf(fs.cat(`${(await repo.tags.get('part')).cid}/here`)),
    tree: [await namesOf(tree.ls('/in')), await textOf(tree.cat('/in/1')), await textOf(tree.cat('/moved'))],
    isTreeTagged: (await tree.root()).equals((await repo.tags.get('trees/ü')).cid),
    own: await textOf(mfs(repo).cat('/own')),
    damage: await all(repo.verify()),
    blocks: (await all(repo.blocks.list())).length,
  }

  const freed = [
    await repo.tags.delete('users/ann', { free: true }),
    await repo.pins.rm(shared, { free: true }),
  ]
  freed.push(await repo.tags.delete('users/bob', { expected: shared, free: true }))
  for (const name of ['race', 'part', 'trees/ü']) await repo.tags.delete(name)
  await all(repo.gc())
  return {
    ...kept,
    freed: freed.map(({ freed }) => freed),
    blocksLeft: (await all(repo.blocks.list())).length,
  }
}

export const AFTER_REOPENING = {
  tags: ['part', 'race', 'trees/ü', 'users/ann', 'users/bob'],
  users: ['users/ann', 'users/bob'],
  details: [{ plan: 'free' }, 4e12],
  pins: 1,
  part: 'here',
  tree: [['0', '1'], 'file 1', 'file 3'],
  isTreeTagged: true,
  own: 'in MFS',
  damage: [],
  // The shared file and the winner; the partial folder, its file and its tag's three lists; the tree's two folders and
  // three files; MFS, and its file as Kubo lays it out, in a root and a leaf.
  blocks: 2 + 5 + 5 + 3,
  freed: [0, 0, 1],
  blocksLeft: 3,
}
