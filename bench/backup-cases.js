// What a second backup costs. The form of a case is described in cases.js.
import { responsive, within } from './targets.js'

const CHANGE = 'after every hundredth has been replaced'
const WORK = { driver: 'backup', call: 'backUp' }

const packed = (name, count, kibibytes) => ({
  name,
  title: `Backup of a packed repo with ${count.toLocaleString('en-US')} files of ${kibibytes} KiB, ${CHANGE}`,
  work: { ...WORK, blocks: 'pack', count, size: 1024 * kibibytes, hasFewFiles: true },
  contenders: {
    'second backup': { prepare: { call: 'fillCopyAndChange' } },
    'first backup': { prepare: { call: 'fill' } },
  },
  targets: [within('second backup', 0.1, 'first backup'), responsive('second backup')],
})

export const BACKUP_CASES = [
  packed('backup-pack', 32_000, 64),
  // Here the folders that change are 5% of all bytes.
  packed('backup-pack-small', 500_000, 1),
  {
    name: 'backup-flatfs',
    title: `Second backup of a flatfs repo with 100,000 files of 1 KiB, ${CHANGE}`,
    work: { ...WORK, size: 1024, count: 100_000, prepare: { call: 'fillCopyAndChange' } },
    contenders: { 'second backup': {}, 'rsync -a': { rsync: true, needs: 'rsync' } },
    targets: [within('second backup', 1, 'rsync -a'), responsive('second backup')],
  },
]
