// What Stowage's own packages share. It is not public, and may change in any release.
export { abortable, onAbort, throwIfAborted, withLinkedSignal } from './async/abort.js'
export { mapConcurrently, onEach } from './async/concurrency.js'
export { Mutex } from './async/mutex.js'
export { nextTurn } from './async/next-turn.js'
export { overlap } from './async/overlap.js'
export { unlessAborted } from './async/resend-guard.js'
export { runAll } from './async/run-all.js'
export { TimeSlice } from './async/time-slice.js'
export { groupingOf, writeIf } from './base/internals.js'
export { inGroups } from './bulk/groups.js'
export { mapResults, mapSource, pagesOf } from './bulk/map-items.js'
export { findSize, readMany, sizeMany } from './bulk/read-many.js'
export { slices } from './bulk/slices.js'
export { SpareBuffers } from './bulk/spare-buffers.js'
export { ValueCopies } from './bulk/value-copies.js'
export { checkStore, isBytes, kindOf, sameValue, toKey, toOptions, toValue } from './checks/arguments.js'
export {
  codeOf,
  describeKey,
  explain,
  type FailureClass,
  hasCode,
  nameOf,
  notFound,
  unlessAbsent,
  unlessMissing,
} from './checks/failure.js'
export { checkCall, checkOptions, type OptionTypes } from './checks/options.js'
export {
  type Advice,
  diagnosisOf,
  messageOf,
  type RemedyWords,
  withAdvice,
  wrongOption,
} from './checks/remedies.js'
export { damagedValueIn, PACK_CORRUPTION, storeDamageIn } from './checks/store-damage.js'
export { LeaseRenewer } from './lease/lease-renewer.js'
export { boundsOf } from './query/bounds.js'
export { formatBytes, parseBytes } from './text/byte-size.js'
export { binaryText, bytesOfText, hasEscapedBytes, isTextOfBytes, textOfBytes } from './text/byte-text.js'
export { InvalidConfigError } from './text/config-error.js'
export { encodingOf } from './text/encoding.js'
export { isTooDeep, MAX_NESTING, membersOf, parseJson, TOO_DEEP } from './text/json.js'
export { parseJsonFile } from './text/json-file.js'
export { printable, quote } from './text/printable.js'
export { beginsWithRealDay, parseDuration } from './text/times.js'
export { openerOf } from './wrappers/namespace-datastore.js'
export { addWrite, batchFor, foldersOf } from './wrappers/wrapper-datastore.js'
export { GroupCommit } from './writes/group-commit.js'
export { WriteOrder } from './writes/write-order.js'
