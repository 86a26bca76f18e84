import { heliaStores } from '@stowage/helia'
import { encode } from 'cborg'
import { base36 } from 'multiformats/bases/base36'
import { afterEach, expect, it, vi } from 'vitest'
import { carOf, cbor, folder, hashesOf, leaves, pinsOf, putAll, stored } from '../../../testing/dags.js'
import { all, block, key } from '../../../testing/data.js'
import { seededRandom } from '../../../testing/seeded-random.js'
import { thinned, upTo } from '../../../testing/sweeps.js'
import { BlockWriter } from '../../unixfs/src/block-writer.js'
import { unixfs } from '../../unixfs/src/index.js'
import { Repo } from '../src/index.js'
import { GcBarrier } from '../src/retention/gc-barrier.js'
import { BlockHold } from '../src/retention/hold.js'
import { inMemory, WatchedStore } from './repos.js'

afterEach(() => vi.restoreAllMocks())

/** Each block has `reach`: itself and all beneath it. */
const node = (make, ...children) => ({
  ...make(...children),
  reach: [make(...children), ...children.flatMap(({ reach }) => reach)],
})

/** Six DAGs that share blocks, some within others. Each has a `twin`, the second root of a CAR, and two CARs. */
const ROOTS = await (() => {
  const files = leaves(5).map((file) => ({ ...file, reach: [file] }))
  const [a, b] = [node(folder, files[0], files[1]), node(cbor, files[1], files[2])]
  const roots = [a, b, node(folder, a, b), node(cbor, a, files[3]), node(folder, files[4]), files[2]]
  return Promise.all(
    roots.map(async (root) => {
      const twin = node(cbor, root)
      const [car, brokenCar] = [
        await carOf([root, twin], twin.reach),
        await carOf([root, block('missing')], root.reach),
      ]
      return { ...root, twin, car, brokenCar }
    }),
  )
})()

const MFS_ROOT = key('/local/filesroot')
const unless = (code, work) =>
  work.catch((error) => (error.code === code ? undefined : Promise.reject(error)))

/** Makes some tasks run one at a time, as the writes to one MFS do, and the changes to Helia's pins. */
function oneAtATime(...tasks) {
  let last = Promise.resolve()
  return tasks.map((task) => (root) => {
    last = last.then(() => task(root))
    return last
  })
}

/** What callers do with a root. Each task notes in `model` what the repo has promised to keep by then. */
function tasksOf(repo, model, { random, pick, pause }) {
  const { pins, tags, heliaPins, holds } = model
  const fs = unixfs(repo)
  const helia = heliaStores(repo)
  const pin = async (root, recursive) => {
    await repo.pins.add(root.cid, { recursive })
    pins.set(root, recursive || pins.get(root) === true)
  }
  const unpin = (root) => pins.delete(root) && repo.pins.rm(root.cid, { free: random() < 0.5 })
  const withBlocks = (keep) => async (root) => {
    const hold = repo.hold()
    await putAll(repo, root.reach, { hold })
    await keep(root).finally(() => hold.release())
  }
  const add = withBlocks((root) => pin(root, random() < 0.8))
  const setMfs = async (root) => {
    await repo.datastore.put(MFS_ROOT, root.cid.bytes)
    model.mfs = root
  }
  const heliaPinKey = ({ cid }) => key(`/pin/${cid.toString(base36)}`)
  const heliaBlockKey = ({ cid }) => key(`/pinned-block/${base36.encode(cid.multihash.bytes)}`)

  const pinTasks = [
    add,
    add,
    (root) => putAll(repo, root.reach),
    (root) => unless('ERR_BROKEN_DAG', pin(root, true)),
    async function pinBesideGc(root) {
      await putAll(repo, root.reach)
      const pinning = []
      // Most removals are long over by the time that another task gets to their blocks.
      const onProgress = ({ examined }) =>
        examined > 0 &&
        pinning.length === 0 &&
        pinning.push(pause().then(() => unless('ERR_BROKEN_DAG', pin(root, true))))
      await all(repo.gc({ onProgress }))
      await Promise.all(pinning)
    },
    (root) => Promise.all([all(repo.gc()), pause().then(() => unpin(root))]),
    unpin,
    (root) => unpin(root.twin),
    () => all(repo.gc()),
    () => all(repo.gc({ targetSize: 0 })),
    () => repo.gc()[Symbol.asyncIterator]().next(),
  ]
  // Only the root is put and held, so the rest is there only while something else keeps it.
  const relying = (keep) => (root) =>
    Promise.all([
      unless('ERR_BROKEN_DAG', withBlocks(keep)({ ...root.twin, reach: [root.twin], of: root })),
      pause().then(() => unpin(root)),
      pause().then(() => all(repo.gc())),
    ])
  const setTag = async (root, { cid, reach } = root) => {
    await repo.tags.set(String(root.cid), cid)
    tags.set(root, reach)
  }
  const tagTasks = [
    withBlocks(setTag),
    relying(({ of }) => setTag(of, of.twin)),
    (root) => add(root).then(() => relying(({ of }) => pin(of.twin, true))(root)),
    (root) => tags.delete(root) && repo.tags.delete(String(root.cid), { free: random() < 0.5 }),
    async function readWhileUntagged(root) {
      if (!tags.has(root)) return
      const hold = repo.hold()
      hold.retain((await repo.tags.get(String(root.cid))).cid)
      holds.set(hold, tags.get(root))
      tags.delete(root)
      await repo.tags.delete(String(root.cid), { free: true })
    },
  ]
  const fileTasks = [
    async function importTwoRoots(root) {
      await fs.importCar(root.car)
      pins.set(root, true).set(root.twin, true)
    },
    (root) =>
      Promise.all([
        expect(fs.importCar(root.brokenCar)).rejects.toMatchObject({ code: 'ERR_BROKEN_DAG' }),
        pause().then(() => random() < 0.7 && add(root)),
      ]),
    withBlocks(async function editDirectory(root) {
      const [directory, hold] = [await fs.directory(), repo.hold()]
      await directory.add('entry', root.cid)
      holds.set(hold, [await directory.save({ pin: false, hold }), ...root.reach])
    }),
  ]
  const heliaTasks = oneAtATime(
    withBlocks(async (root) => {
      for (const one of root.reach) await helia.datastore.put(heliaBlockKey(one), encode({}))
      await helia.datastore.put(heliaPinKey(root), encode({ depth: Infinity }))
      heliaPins.add(root)
    }),
    async (root) => {
      if (!heliaPins.delete(root)) return
      await helia.datastore.delete(heliaPinKey(root))
      const others = hashesOf([...heliaPins].flatMap(({ reach }) => reach))
      for (const one of root.reach)
        if (!others.includes(hashesOf([one])[0])) await helia.datastore.delete(heliaBlockKey(one))
    },
  )
  async function heliaGc() {
    const listed = await all(helia.blockstore.getAll())
    await all(helia.blockstore.deleteMany(listed.map(({ cid }) => cid)))
  }
  const mfsTasks = oneAtATime(
    withBlocks(setMfs),
    (root) => pins.get(root) && setMfs(root).then(() => unpin(root)),
    () => repo.datastore.delete(MFS_ROOT).then(() => Object.assign(model, { mfs: undefined })),
  )
  // As in Kubo, a delete of one block does not look at MFS, so no schedule has both.
  const remove = (root) => unless('ERR_BLOCK_PINNED', repo.blocks.delete(pick(root.reach).cid))
  // Each schedule leaves out some kinds of task, so that the others meet more often.
  const sometimes = (tasks) => (random() < 0.4 ? tasks : [])
  return [
    ...pinTasks,
    ...sometimes(fileTasks),
    ...sometimes([...tagTasks, ...tagTasks]),
    ...sometimes([...heliaTasks, heliaGc]),
    ...(random() < 0.5 ? [...mfsTasks, ...mfsTasks] : [remove]),
  ]
}

/**
 * Runs three rounds of four tasks side by side, each step of the stores after a seeded delay. No two tasks of a
 * round change one root, so a plain model knows what is kept. Resolves to the first thing that is wrong.
 */
async function faultIn(seed) {
  const random = seededRandom(seed)
  const pick = (items) => items[Math.floor(random() * items.length)]
  const delays = Array.from({ length: 61 }, random)
  let step = 0
  const pause = async () => {
    const delay = delays[step++ % delays.length]
    // A few steps stall for long enough that another task can run from its start to its end.
    const length = delay < 0.6 ? 0 : delay < 0.97 ? (delay - 0.6) * 15 : 100
    for (let turns = length; turns > 0; turns--) await new Promise(setImmediate)
  }
  const [blocks, datastore] = [new WatchedStore(), new WatchedStore()]
  const { lock, storageBackends } = inMemory()
  const repo = new Repo(`schedule-${seed}`, {
    lock,
    storageBackends: { ...storageBackends, blocks, datastore },
  })
  await repo.init()
  await repo.open()
  await putAll(repo, pick(ROOTS).reach)
  blocks.before = datastore.before = pause

  const model = { pins: new Map(), tags: new Map(), heliaPins: new Set(), holds: new Map(), mfs: undefined }
  const tasks = tasksOf(repo, model, { random, pick, pause })
  const pinned = () => [
    ...[...model.pins].flatMap(([root, deep]) => (deep ? root.reach : [root])),
    ...[...model.tags.values()].flat(),
    ...[...model.heliaPins].flatMap(({ reach }) => reach),
  ]
  const live = () => [...new Set(hashesOf([...pinned(), ...(model.mfs?.reach ?? [])]))]

  try {
    for (let round = 0; round < 3; round++) {
      const first = Math.floor(random() * ROOTS.length)
      const chosen = [0, 1, 2, 3].map((n) => [pick(tasks), ROOTS[(first + n) % ROOTS.length]])
      const results = await Promise.allSettled(chosen.map(([task, root]) => pause().then(() => task(root))))
      const failure = results.find(({ reason }) => reason)
      if (failure !== undefined) return failure.reason.stack
      const expected = [...model.pins].map(([{ cid }, deep]) => `${cid} ${deep ? 'recursive' : 'direct'}`)
      if (String(await pinsOf(repo)) !== String(expected.sort())) return 'the pins are wrong'
      const held = hashesOf([...model.holds.values()].flat())
      if (random() < 0.3) {
        await repo.close().then(() => repo.open())
        model.holds.clear()
      }
      const there = await stored(repo)
      if (live().some((hash) => !there.includes(hash))) return 'a kept block is lost'
      if (held.some((hash) => !there.includes(hash))) return 'a held block is lost'
      const probe = pick(pick(ROOTS).reach)
      if ((await repo.pins.isPinned(probe.cid)) !== hashesOf(pinned()).includes(hashesOf([probe])[0]))
        return 'isPinned is wrong'
    }
    for (const hold of model.holds.keys()) hold.release()
    await all(repo.gc())
    if (String(await stored(repo)) !== String(live())) return 'the last GC is wrong'
  } finally {
    await repo.close()
  }
}

async function firstFault(schedules) {
  for (const seed of schedules) {
    const fault = await faultIn(seed)
    if (fault !== undefined) return `seed ${seed}: ${fault}`
  }
}

const SEEDS = thinned(upTo(3000), 30)

it(`loses nothing in ${SEEDS.length} schedules of pins, tags, imports, directory edits, MFS, Helia's pins, deletes, GC and reopening`, async () => {
  expect(await firstFault(SEEDS)).toBeUndefined()
})

it.each(
  thinned(
    [
      ['the wait for a delete under way', 'deleting', (_keys, work) => work],
      ['the wait for marks and pins', 'walksEnded', async () => {}],
      ['holds', 'hold', () => undefined],
      ['held DAGs', 'holdDag', () => {}],
    ],
    3,
  ),
)('finds a fault without %s', async (_, method, replacement) => {
  vi.spyOn(GcBarrier.prototype, method).mockImplementation(replacement)
  expect(await firstFault(upTo(3000))).toMatch(/a (kept|held) block is lost|BrokenDagError/)
})

it('finds a fault if a failed import takes back the pins that were new to it', async () => {
  const open = vi.spyOn(Repo.prototype, 'open')
  vi.spyOn(BlockWriter.prototype, 'finish').mockImplementation(async function (roots) {
    await this.drain()
    // A directory has one root, and is saved without a pin.
    if (roots.length === 1) return
    const { pins } = open.mock.contexts.at(-1)
    const made = []
    const add = async (cid) => {
      const had = (await all(pins.ls())).some((pin) => pin.cid.equals(cid))
      await pins.add(cid)
      if (!had) made.push(cid)
    }
    const failure = (await Promise.allSettled(roots.map(add))).find(({ reason }) => reason)
    if (failure === undefined) return
    await Promise.allSettled(made.map((cid) => pins.rm(cid)))
    throw failure.reason
  })
  expect(await firstFault(upTo(3000))).toMatch(/the pins are wrong/)
})

it('finds a fault if a saved directory holds only the blocks that it wrote', async () => {
  vi.spyOn(BlockHold.prototype, 'add').mockImplementation(async function (cid) {
    await this.take(cid)
  })
  expect(await firstFault(upTo(3000))).toMatch(/a held block is lost/)
})
