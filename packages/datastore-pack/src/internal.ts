// What Stowage's own packages share. It is not public, and may change in any release.
export { isPackFile } from './format/file-names.js'
