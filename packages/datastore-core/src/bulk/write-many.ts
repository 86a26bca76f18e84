import type { Key, Source } from '@stowage/interface-datastore'
import { onEach } from '../async/concurrency.js'
import { overlap } from '../async/overlap.js'
import type { Grouping } from '../base/internals.js'
import type { Write } from '../base/store-types.js'
import { inGroups } from './groups.js'
import { ValueCopies } from './value-copies.js'

export interface GroupWriter extends Grouping {
  write(writes: Write[]): Promise<void>
}

/**
 * Writes a source in groups, and yields the keys of each once it is written.
 *
 * Values are copied: the source is read ahead and may refill one buffer, and a loop can end before its write.
 */
export function writeMany<In>(
  source: Source<In>,
  toWrite: (item: In) => Write,
  { write, groupsAtOnce, maxGroupBytes }: GroupWriter,
  stop: AbortSignal,
): AsyncGenerator<Key[]> {
  // Only a store that sets `groupsAtOnce` has its buffers reused. Another might still refer to them.
  const copies = groupsAtOnce > 1 ? new ValueCopies() : undefined
  const toOwnWrite = (item: In): Write => {
    const { key, value } = toWrite(item)
    return { key, value: value && (copies?.copy(value) ?? new Uint8Array(value)) }
  }
  const writeGroup = async (writes: Write[]): Promise<Key[]> => {
    await (maxGroupBytes === Infinity ? write(writes) : onEach(cut(writes, maxGroupBytes), write))
    for (const { value } of writes) if (value !== null) copies?.giveBack(value)
    return writes.map(({ key }) => key)
  }
  return overlap((busy) => inGroups(source, toOwnWrite, stop, busy), writeGroup, groupsAtOnce)
}

/** A write that is larger than the limit goes alone. */
export function* cut(writes: Write[], maxBytes: number): Generator<Write[]> {
  let part: Write[] = []
  let bytes = 0
  for (const write of writes) {
    const size = write.key.toString('latin1').length + (write.value?.length ?? 0)
    if (part.length > 0 && bytes + size > maxBytes) {
      yield part
      part = []
      bytes = 0
    }
    part.push(write)
    bytes += size
  }
  yield part
}
