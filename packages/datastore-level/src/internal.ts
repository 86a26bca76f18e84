// What Stowage's own packages share. It is not public, and may change in any release.
export { loadAddon } from './addons.js'
export { checkFolder } from './places.js'
