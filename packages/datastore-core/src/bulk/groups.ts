import { InvalidParametersError, type Source } from '@stowage/interface-datastore'
import { abortable, onAbort, throwIfAborted } from '../async/abort.js'
import { Notifier } from '../async/notifier.js'
import { TimeSlice } from '../async/time-slice.js'
import { kindOf } from '../checks/arguments.js'

/** A multiple of DynamoDB's 25 writes per request. */
const MAX_ITEMS = 250
/** Short, because a store hears that it can begin its next write only when the event loop turns. */
const TIME_SLICE = 1
const MAX_BYTES = 4 * 1024 * 1024

type Item = { key: unknown; value?: Uint8Array | null }
type Busy = () => Promise<unknown> | undefined

/**
 * Cuts a source into bounded groups, so that a store can serve many items with one request.
 *
 * If the source or `convert` throws, the items before that point are yielded first. While `busy` returns work
 * in flight, only a full group or the last one is yielded. An empty group means that this work has ended.
 */
export function inGroups<In, Out extends Item>(
  source: Source<In>,
  convert: (item: In) => Out,
  stop: AbortSignal,
  busy: Busy = () => undefined,
): AsyncIterable<Out[]> {
  if (typeof source === 'object' && source !== null) {
    if (Symbol.asyncIterator in source) return groupAsync(source, convert, stop, busy)
    if (Symbol.iterator in source) return groupSync(source, convert)
  }
  throw new InvalidParametersError(`Expected an iterable or an async iterable, got ${kindOf(source)}.`)
}

class Group<Out extends Item> {
  #items: Out[] = []
  #bytes = 0

  get empty(): boolean {
    return this.#items.length === 0
  }

  get full(): boolean {
    return this.#items.length >= MAX_ITEMS || this.#bytes >= MAX_BYTES
  }

  add(item: Out): void {
    this.#items.push(item)
    this.#bytes += item.value?.length ?? 0
  }

  take(): Out[] {
    const items = this.#items
    this.#items = []
    this.#bytes = 0
    return items
  }
}

async function* groupSync<In, Out extends Item>(
  source: Iterable<In>,
  convert: (item: In) => Out,
): AsyncGenerator<Out[]> {
  const group = new Group<Out>()
  const timeSlice = new TimeSlice(TIME_SLICE)
  try {
    for (const item of source) {
      group.add(convert(item))
      if (group.full) yield group.take()
      else if (timeSlice.isDue) await timeSlice.yieldIfDue()
    }
  } finally {
    if (!group.empty) yield group.take()
  }
}

/**
 * Fills the next group while the last is being served. A group is also yielded when the source pauses,
 * because a source may be waiting for the very results that a half-filled group would hold back.
 */
async function* groupAsync<In, Out extends Item>(
  source: AsyncIterable<In>,
  convert: (item: In) => Out,
  stop: AbortSignal,
  busy: Busy,
): AsyncGenerator<Out[]> {
  const group = new Group<Out>()
  const arrival = new Notifier()
  const room = new Notifier()
  const timeSlice = new TimeSlice(TIME_SLICE)
  let wanted = true
  let yielding = false
  let pulling = true
  let ended: { error: unknown } | true | undefined

  const fill = async (): Promise<void> => {
    try {
      for await (const item of source) {
        pulling = false
        if (!wanted) return
        const first = group.empty
        group.add(convert(item))
        if (first || group.full) arrival.notify()
        while (wanted && group.full) await room.wait()
        yielding = timeSlice.isDue
        if (yielding) await timeSlice.yieldIfDue()
        yielding = false
        if (!wanted) return
        pulling = true
      }
      ended = true
    } catch (error) {
      ended = { error }
    } finally {
      arrival.notify()
    }
  }

  const isReady = (): boolean => group.full || ended !== undefined || stop.aborted
  const filling = fill()
  const unsubscribe = onAbort(stop, () => arrival.notify())
  try {
    for (;;) {
      const work = busy()
      if (work !== undefined) await arrival.waitFor(isReady, work)
      else {
        while (group.empty && !isReady()) await arrival.wait()
        // When `fill` itself yields to the event loop, the source has not paused, so the wait goes on.
        for (let waits = true; waits && !isReady(); waits = yielding) await arrival.waitOneTurn()
      }
      throwIfAborted(stop)
      if (work !== undefined && !isReady()) yield []
      else if (!group.empty) {
        const items = group.take()
        room.notify()
        yield items
      } else if (ended === true) return
      else if (ended) throw ended.error
    }
  } finally {
    unsubscribe()
    wanted = false
    room.notify()
    // A source in the middle of an item can only be closed once it delivers, which may be never.
    if (pulling) await Promise.race([filling, arrival.waitOneTurn()])
    if (!pulling) await Promise.allSettled([abortable(filling, stop)])
  }
}
