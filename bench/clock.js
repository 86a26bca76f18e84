import { monitorEventLoopDelay } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'

const TICK = 4

/** Times work that resolves to the number of items that it handled, which has to be `count`. */
export async function timed(count, work) {
  // The garbage of the preparations is not the contender's.
  globalThis.gc?.()
  await sleep(100)
  globalThis.gc?.()
  const delays = monitorEventLoopDelay({ resolution: TICK })
  delays.enable()
  // A stall is only seen between two ticks, so there is one on either side of the work.
  await sleep(2 * TICK)
  const start = performance.now()
  const handled = await work()
  const seconds = (performance.now() - start) / 1000
  await sleep(2 * TICK)
  delays.disable()
  if (handled !== count) throw new Error(`The work handled ${handled} items, not ${count}.`)
  return {
    seconds,
    count,
    delay: Math.max(0, delays.percentile(99) / 1e6 - TICK),
    memory: process.resourceUsage().maxRSS / 1024,
  }
}

/** The number of items that pass a test. */
export async function tally(items, test = () => true) {
  let count = 0
  for await (const item of items) if (test(item)) count++
  return count
}

/** Calls `act` on each item with `width` calls in flight, and counts the calls that give something true. */
export async function inFlight(width, items, act) {
  const queue = items.values()
  let count = 0
  const lane = async (_, number) => {
    for (const item of queue) if (await act(item, number)) count++
  }
  await Promise.all(Array.from({ length: width }, lane))
  return count
}

/** Times writes together with the `close` that follows them. */
export function timedWithClose(store, count, write) {
  return timed(count, async () => {
    const written = await write()
    await store.close()
    return written
  })
}

/** How many pieces of a work's size some bytes come to. */
export async function piecesRead(chunks, { size }) {
  let length = 0
  for await (const chunk of chunks) length += chunk.length
  return length / size
}
