// A repo that several processes share, in the form that cases.js describes.
import { faster } from './targets.js'

const [SMALL, LARGE] = [{ size: 1024 }, { size: 256 * 1024 }]
const KINDS = { pack: { blocks: 'pack', hasFewFiles: true }, flatfs: { blocks: 'flatfs' } }
const ROLES = ['unshared', 'owner', 'not the owner']
const KUBO_PROFILES = ['flatfs', 'pebbleds', 'badgerds']

/** A takeover writes to its store, so no other case reads these. */
export const SHARED_STORES = {
  'pack to take over': { driver: 'stowage', ...KINDS.pack, size: 256, count: 1_000_000, streamed: true },
  'flatfs to take over': { driver: 'stowage', size: 256, count: 100_000, streamed: true },
}

/** Each kind of block store in each role. `own` has a kind's own fields. */
const inRoles = (own) =>
  Object.fromEntries(
    Object.entries(KINDS).flatMap(([kind, fields]) =>
      ROLES.map((role) => [`${kind}, ${role}`, { driver: 'shared', role, ...fields, ...own[kind] }]),
    ),
  )

const besideOwner = (name, title, work, own, times) => ({
  name: `shared-${name}`,
  title: `A shared repo: ${title}`,
  work,
  contenders: inRoles(own),
  targets: Object.keys(KINDS).map((kind) => faster(`${kind}, not the owner`, times, `${kind}, owner`)),
})

const READS = { pack: { from: 'pack', count: 100_000 }, flatfs: { from: 'repo', count: 50_000 } }

export const SHARED_CASES = [
  besideOwner('getMany', 'getMany in random order, 1 KiB', { call: 'getMany', ...SMALL }, READS, 0.9),
  besideOwner(
    'get',
    'get in random order, 1 KiB, 64 in flight',
    { call: 'get', ...SMALL, width: 64 },
    READS,
    0.9,
  ),
  besideOwner(
    'putMany',
    'durable putMany, 1 KiB',
    { call: 'putMany', ...SMALL },
    { pack: { count: 200_000 }, flatfs: { count: 20_000 } },
    0.5,
  ),
  besideOwner(
    'putMany-large',
    'durable putMany, 256 KiB',
    { call: 'putMany', ...LARGE, count: 4000 },
    {},
    0.5,
  ),
  {
    name: 'shared-add',
    title: 'A shared repo: adding and pinning files of 1 KiB, durably, 32 in flight',
    work: { call: 'add', ...SMALL, count: 5000, width: 32 },
    contenders: {
      ...inRoles({}),
      ...Object.fromEntries(
        KUBO_PROFILES.map((profile) => [
          `kubo-rpc-client, ${profile}`,
          {
            driver: 'kubo-rpc',
            needs: 'kuboRpc',
            prepare: { driver: 'kubo', call: 'init' },
            profile,
            count: 2000,
            hasFewFiles: profile !== 'flatfs',
          },
        ]),
      ),
    },
    targets: [
      ...KUBO_PROFILES.map((profile) => faster('pack, not the owner', 3, `kubo-rpc-client, ${profile}`)),
      faster('flatfs, not the owner', 3, 'kubo-rpc-client, flatfs'),
    ],
  },
  {
    name: 'shared-takeover',
    title: "A shared repo: from the kill of an owner that is writing to another process's first write",
    work: { driver: 'shared', call: 'takeOver', size: 256, count: 10_000 },
    contenders: {
      'pack, 1,000,000 blocks': { from: 'pack to take over' },
      'flatfs, 100,000 blocks': { from: 'flatfs to take over' },
    },
    targets: ['pack, 1,000,000 blocks', 'flatfs, 100,000 blocks'].map((ours) => ({
      ours,
      measure: 'seconds',
      atMost: 1,
    })),
  },
]
