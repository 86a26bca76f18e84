import { afterEach, expect, it, vi } from 'vitest'
import { cbor, folder, hashesOf, leaves, putAll, stored } from '../../../testing/dags.js'
import { all } from '../../../testing/data.js'
import { seededRandom } from '../../../testing/seeded-random.js'
import { shareOf, upTo } from '../../../testing/shares.js'
import { Keeper } from '../src/gc/keeper.js'
import { Repo } from '../src/index.js'
import { inMemory, WatchedStore } from './repos.js'

afterEach(() => vi.restoreAllMocks())

/** Six DAGs that share blocks, some within others. Each block has `reach`: itself and all beneath it. */
const ROOTS = (() => {
  const files = leaves(5).map((file) => ({ ...file, reach: [file] }))
  const node = (make, ...children) => ({
    ...make(...children),
    reach: [make(...children), ...children.flatMap(({ reach }) => reach)],
  })
  const [a, b] = [node(folder, files[0], files[1]), node(cbor, files[1], files[2])]
  return [a, b, node(folder, a, b), node(cbor, a, files[3]), node(folder, files[4]), files[2]]
})()

/**
 * Runs three rounds of four tasks side by side, each step of the stores after a seeded delay. No two tasks of a
 * round change one root, so a plain map knows the pins. Resolves to the first thing that is wrong.
 */
async function faultIn(seed) {
  const random = seededRandom(seed)
  const pick = (items) => items[Math.floor(random() * items.length)]
  const delays = Array.from({ length: 61 }, random)
  let step = 0
  const pause = async () => {
    const delay = delays[step++ % delays.length]
    for (let turns = delay < 0.6 ? 0 : (delay - 0.6) * 15; turns > 0; turns--) await new Promise(setImmediate)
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

  const pins = new Map()
  const pin = async (root, recursive) => {
    await repo.pins.add(root.cid, { recursive })
    pins.set(root, recursive || pins.get(root) === true)
  }
  const unless = (code, work) =>
    work.catch((error) => (error.code === code ? undefined : Promise.reject(error)))
  const tasks = [
    async function add(root) {
      const hold = repo.hold()
      await putAll(repo, root.reach, { hold })
      await pin(root, random() < 0.8)
      hold.release()
    },
    (root) => putAll(repo, root.reach),
    (root) => unless('ERR_BROKEN_DAG', pin(root, true)),
    (root) => pins.delete(root) && repo.pins.rm(root.cid, { free: random() < 0.5 }),
    (root) => unless('ERR_BLOCK_PINNED', repo.blocks.delete(pick(root.reach).cid)),
    () => all(repo.gc()),
    () => all(repo.gc({ targetSize: 0 })),
    () => repo.gc()[Symbol.asyncIterator]().next(),
  ]
  const live = () => [...new Set(hashesOf([...pins].flatMap(([root, deep]) => (deep ? root.reach : [root]))))]

  try {
    for (let round = 0; round < 3; round++) {
      const first = Math.floor(random() * ROOTS.length)
      const chosen = [0, 1, 2, 3].map((n) => [pick([tasks[0], ...tasks]), ROOTS[(first + n) % ROOTS.length]])
      const results = await Promise.allSettled(chosen.map(([task, root]) => pause().then(() => task(root))))
      const failure = results.find(({ reason }) => reason)
      if (failure !== undefined) return failure.reason.stack
      if (random() < 0.3) await repo.close().then(() => repo.open())
      const [kept, there] = [live(), await stored(repo)]
      if (kept.some((hash) => !there.includes(hash))) return 'a pinned block is lost'
      const probe = pick(pick(ROOTS).reach)
      if ((await repo.pins.isPinned(probe.cid)) !== kept.includes(hashesOf([probe])[0]))
        return 'isPinned is wrong'
    }
    await all(repo.gc())
    if (String(await stored(repo)) !== String(live())) return 'the last GC is wrong'
    if ((await all(repo.pins.ls())).length !== pins.size) return 'the pins are wrong'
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

it('loses no live block in 3,000 schedules of put, pin, unpin, delete, GC and reopening', async () => {
  expect(await firstFault(shareOf(upTo(3000)))).toBeUndefined()
})

it.each(
  shareOf([
    ['the wait for a delete under way', 'deleting', (_keys, work) => work],
    ['holds', 'hold', () => undefined],
    ['the wait for marks and pins', 'walksEnded', async () => {}],
  ]),
)('finds a fault without %s', async (_, method, replacement) => {
  vi.spyOn(Keeper.prototype, method).mockImplementation(replacement)
  expect(await firstFault(upTo(3000))).toMatch(/a pinned block is lost|BrokenDagError/)
})
