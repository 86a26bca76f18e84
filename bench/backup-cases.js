// What a second backup costs. The form of a case is described in cases.js.
import { responsive, within } from './targets.js'

const CHANGE = 'of 1 KiB, after every hundredth has been replaced'
const WORK = { driver: 'backup', call: 'backUp', size: 1024 }

export const BACKUP_CASES = [
  {
    name: 'backup-pack',
    title: `Backup of a packed repo with 500,000 files ${CHANGE}`,
    work: { ...WORK, blocks: 'pack', count: 500_000, hasFewFiles: true },
    contenders: {
      'second backup': { prepare: { call: 'fillCopyAndChange' } },
      'first backup': { prepare: { call: 'fill' } },
    },
    targets: [within('second backup', 0.1, 'first backup'), responsive('second backup')],
  },
  {
    name: 'backup-flatfs',
    title: `Second backup of a flatfs repo with 100,000 files ${CHANGE}`,
    work: { ...WORK, count: 100_000, prepare: { call: 'fillCopyAndChange' } },
    contenders: { 'second backup': {}, 'rsync -a': { rsync: true, needs: 'rsync' } },
    targets: [within('second backup', 1, 'rsync -a'), responsive('second backup')],
  },
]
