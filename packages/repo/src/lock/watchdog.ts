const CHECK_EVERY = 5000

/** Asks now and then whether a lock is still held, and aborts the signal once it is not. */
export function startWatchdog(
  path: string,
  isHeld: () => Promise<boolean>,
): { signal: AbortSignal; lose(): void; stop(): void } {
  const lost = new AbortController()
  const lose = (): void => lost.abort(new Error(`${path} was removed or taken`))
  const check = async (): Promise<void> => {
    if (!(await isHeld())) lose()
  }
  // A check that fails is made again; if the lock is taken meanwhile, a later one finds that out.
  const timer = setInterval(() => check().catch(() => {}), CHECK_EVERY).unref()
  return { signal: lost.signal, lose, stop: () => clearInterval(timer) }
}
