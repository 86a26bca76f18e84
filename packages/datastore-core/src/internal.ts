// What Stowage's own packages share. It is not public, and may change in any release.
export { abortable, onAbort, throwIfAborted, withLinkedSignal } from './base/abort.js'
export { checkStore, kindOf, sameValue, toKey, toOptions, toValue } from './base/arguments.js'
export { mapConcurrently, onEach } from './base/concurrency.js'
export {
  codeOf,
  describeKey,
  explain,
  hasCode,
  notFound,
  unlessAbsent,
  unlessMissing,
} from './base/failure.js'
export { inGroups } from './base/groups.js'
export { groupingOf } from './base/internals.js'
export { mapResults, mapSource, pagesOf } from './base/map-items.js'
export { nextTurn } from './base/next-turn.js'
export { checkCall, checkOptions, type OptionTypes } from './base/options.js'
export { overlap } from './base/overlap.js'
export { Pace } from './base/pace.js'
export { readMany, sizeMany } from './base/read-many.js'
export { unlessAborted } from './base/resend-guard.js'
export { runAll } from './base/run-all.js'
export { slices } from './base/slices.js'
export { SpareBuffers } from './base/spare-buffers.js'
export { Turns } from './base/turns.js'
export { WriteOrder } from './base/write-order.js'
export { Tenure } from './lease/tenure.js'
export { boundsOf } from './query/bounds.js'
export { formatBytes, parseBytes } from './text/byte-size.js'
export { encodingOf } from './text/encoding.js'
export { parseJsonFile } from './text/json-file.js'
export { printable, quote } from './text/printable.js'
export { openerOf } from './wrappers/namespace-datastore.js'
export { addWrite, batchFor } from './wrappers/wrapper-datastore.js'
