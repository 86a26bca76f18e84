import { AbortError } from '@stowage/interface-datastore'

// One listener per signal, however many calls share it: Node warns of a leak from the eleventh on.
const subscribers = new WeakMap<AbortSignal, Set<() => void>>()

export function abortError(signal: AbortSignal): AbortError {
  return new AbortError('The operation was aborted.', { cause: signal.reason })
}

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw abortError(signal)
}

/** Calls `react` when the signal aborts, at once if it already has. Returns the way to unsubscribe. */
export function onAbort(signal: AbortSignal | undefined, react: () => void): () => void {
  if (signal === undefined) return () => {}
  if (signal.aborted) react()
  const reactions = subscribers.get(signal) ?? listenTo(signal)
  reactions.add(react)
  return () => reactions.delete(react)
}

function listenTo(signal: AbortSignal): Set<() => void> {
  const reactions = new Set<() => void>()
  subscribers.set(signal, reactions)
  signal.addEventListener('abort', () => {
    for (const react of reactions) react()
  })
  return reactions
}

/** Settles as `work` does, or rejects as soon as the signal aborts. The work itself goes on. */
export function abortable<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (signal === undefined) return work
  return new Promise((resolve, reject) => {
    const unsubscribe = onAbort(signal, () => reject(abortError(signal)))
    work.then(resolve, reject).finally(unsubscribe)
  })
}

/**
 * Runs `work` with a signal of its own that aborts when any of the given ones does. Unlike `AbortSignal.any`,
 * it leaves nothing behind on a signal that lives long.
 */
export async function withLinkedSignal<T>(
  signals: ReadonlyArray<AbortSignal | undefined>,
  work: (signal: AbortSignal | undefined) => Promise<T>,
): Promise<T> {
  if (signals.every((signal) => signal === undefined)) return await work(undefined)
  const controller = new AbortController()
  const subscriptions = signals.map((signal) => onAbort(signal, () => controller.abort(signal?.reason)))
  try {
    return await work(controller.signal)
  } finally {
    for (const unsubscribe of subscriptions) unsubscribe()
  }
}
