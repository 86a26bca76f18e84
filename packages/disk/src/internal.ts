// What Stowage's own packages share. It is not public, and may change in any release.
export { loadAddon, requireDescriptors } from './addons.js'
export {
  type Call,
  type Disk,
  type Listing,
  missingPathError,
  type Outcome,
  type RangesRead,
  runAll,
  runOne,
} from './disk.js'
export { flushFile, flushFolder, makeFolderDurably, removeDurably, renameDurably } from './durable.js'
export { freeBytesAt } from './free-space.js'
export { localDisk, runBlocking, runOrThrow } from './local-disk.js'
export {
  type FileLock,
  isAt,
  isFileLocked,
  loadNativeLock,
  lockFile,
  type NativeLock,
  shareFile,
} from './locks/file-lock.js'
export { takeGoLock } from './locks/flock.js'
export { lockFolder } from './locks/folder-lock.js'
export { Syncfs } from './syncfs/syncfs.js'
export { copyToShared, type SharedBuffers, sharedBuffers } from './threads/shared-buffers.js'
export { threadedDisk } from './threads/threaded-disk.js'
export { tolerant } from './tolerant-disk.js'
