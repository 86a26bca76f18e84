interface Command {
  middlewareStack: object
}

type Middleware = (next: (request: unknown) => Promise<unknown>) => (request: unknown) => Promise<unknown>

/**
 * Keeps the AWS SDK from sending a write, or sending it again, once the signal has aborted. The SDK is not given
 * the signal itself: a write whose connection is dropped can still be applied, after a later one to its key.
 */
export function unlessAborted<C extends Command>(command: C, signal: AbortSignal | undefined): C {
  if (signal === undefined) return command
  const guard: Middleware = (next) => async (request) => {
    // After a pause, timers that are overdue run first. One of them may be the end of a lease.
    await new Promise((resolve) => setTimeout(resolve))
    if (signal.aborted) throw new Error('the write was aborted')
    return await next(request)
  }
  const stack = command.middlewareStack as { add(guard: Middleware, options: object): void }
  stack.add(guard, { step: 'finalizeRequest', priority: 'low', name: 'stowageAbortGuard', override: true })
  return command
}
