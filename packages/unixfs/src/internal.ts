// What Stowage's own packages share. It is not public, and may change in any release.

export { changesCids, withImportConfig } from './add/import-config.js'
export { absolutePath, systemPath } from './disk/paths.js'
export { entriesAt, sizeAt, topNameOf } from './disk/read-tree.js'
export { MAX_BLOCK_BYTES } from './limits.js'
export { outsidePath } from './mfs/mfs.js'
export { setRootAdvice } from './mfs/root-store.js'
export { namesIn, sortedByName } from './names.js'
