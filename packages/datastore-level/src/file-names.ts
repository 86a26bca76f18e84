// The names in a LevelDB's folder, whether LevelDB, Go's port of it or a salvage has made them.
import { isLog, isTable } from './manifest.js'

export const SALVAGE_WORK = 'salvage-in-progress'

export const isData = (name: string): boolean =>
  isLog(name) || isTable(name) || /^(CURRENT(\.\w+)?|MANIFEST-\d+)$/.test(name)

/** LevelDB's account of its own work, in text. */
export const isInfoLog = (name: string): boolean => /^LOG(\.old)?$/.test(name)

export const isLevelDbFile = (name: string): boolean =>
  isData(name) || isInfoLog(name) || /^(LOCK|\d+\.(dbtmp|tmp))$/.test(name)

export const isSalvageFolder = (name: string): boolean =>
  name === SALVAGE_WORK || /^(lost|before-salvage-\d+)$/.test(name)
