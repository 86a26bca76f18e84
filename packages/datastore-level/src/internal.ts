// What Stowage's own packages share. It is not public, and may change in any release.
export { isLevelDbFile, isSalvageFolder } from './file-names.js'
export { checkFolder } from './locations.js'
