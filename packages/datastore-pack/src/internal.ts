// What Stowage's own packages share. It is not public, and may change in any release.
export { isPackFile, isSalvageFolder, SALVAGED } from './format/file-names.js'
