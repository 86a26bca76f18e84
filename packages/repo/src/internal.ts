// What Stowage's own packages share. It is not public, and may change in any release.
export { isInline, toCid } from './block-keys.js'
export { formatBytes, parseBytes } from './config/byte-size.js'
export { parseConfig } from './config/config-file.js'
export { ByteMap } from './dag/byte-map.js'
export { linkOf } from './dag/links.js'
export { hasCode, kindOf, printable, quote, unlessMissing } from './errors.js'
export { OPENED } from './open-repo.js'
export { KNOWN_LEAVES, wantedPin } from './pins/pin-options.js'
