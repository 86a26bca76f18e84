// `stowage gateway` beside Kubo's gateway, each on the same repo. The form of a case is described in cases.js.
import { faster } from './targets.js'

const TREE = { driver: 'gateway', size: 1024, count: 20_000 }
const FILE = { driver: 'gateway', size: 2 ** 20, count: 1024 }

export const GATEWAY_STORES = { 'served-tree': { ...TREE, tree: true }, 'served-file': FILE }

const [OURS, THEIRS] = ['stowage gateway', "Kubo's gateway"]

const besideKubo = (name, title, work, others) => ({
  name,
  title,
  work,
  contenders: { [OURS]: {}, [THEIRS]: { peer: true, needs: 'kubo' }, ...others },
  targets: [faster(OURS, 1, THEIRS)],
})

const SLOW = {
  'of a file': { ...FILE, from: 'served-file' },
  'of a CAR of small files': { ...TREE, from: 'served-tree', query: '?format=car' },
}

export const GATEWAY_CASES = [
  besideKubo('gateway-blocks', 'Serving raw blocks of 1 KiB to 32 clients', {
    ...TREE,
    from: 'served-tree',
    call: 'blocks',
    width: 32,
  }),
  besideKubo(
    'gateway-file',
    'Serving a file of 1 GiB, in MiB',
    {
      ...FILE,
      from: 'served-file',
      call: 'download',
    },
    // Ours always checks each block against its hash, and Kubo by default does not.
    { "Kubo's gateway, with HashOnRead": { peer: true, needs: 'kubo', hashOnRead: true } },
  ),
  besideKubo('gateway-car', 'Serving a CAR of 20,000 files of 1 KiB', {
    ...TREE,
    from: 'served-tree',
    call: 'download',
    query: '?format=car',
  }),
  {
    name: 'gateway-slow-clients',
    title: 'Memory of stowage gateway with 500 slow clients',
    work: { call: 'slowClients', keys: 500 },
    contenders: SLOW,
    targets: Object.keys(SLOW).map((ours) => ({ ours, measure: 'memory', atMost: 300 })),
  },
]
