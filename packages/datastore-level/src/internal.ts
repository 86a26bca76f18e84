// What Stowage's own packages share. It is not public, and may change in any release.

export { Checksum, checksumOf, MalformedError, Reader, uncompress } from './encoding.js'
export { isData, isLevelDbFile, isSalvageFolder } from './file-names.js'
export { CORRUPTION, damaged } from './level-errors.js'
export { folderSize } from './level-folder.js'
export { checkFolder } from './locations.js'
export { BLOCK_BYTES, type Fragment, fragmentsIn, hasUnwrittenPart, wasAltered } from './log-records.js'
export { applyEdit, fileNumber, isLog, type ListedTable, type Manifest, numberOf } from './manifest.js'
export { refuseOtherStore } from './other-stores.js'
export {
  type BlockEntries,
  CHECKSUM_BYTES,
  contentsOf,
  DELETE,
  type Extent,
  entriesIn,
  extentIn,
  extentsIn,
  FOOTER_BYTES,
  indexesIn,
  PUT,
  userKeyOf,
} from './table-format.js'
export { unknownKind, writesInBatch } from './write-batches.js'
