import { OperationFailedError } from '@stowage/interface-datastore'

/** Kubo's RPC API gives these failures the status 500 and the code 0, like any other. Only the message differs. */
const KUBO_MESSAGES = {
  block: /not found locally|could not find/,
  pin: /not pinned/,
}

/** Kubo has answered a command with a failure. */
export class KuboError extends OperationFailedError {
  readonly #reason: string

  constructor(command: string, reason: string) {
    super(`Kubo refused ${command}: ${reason}`)
    this.#reason = reason
  }

  lacks(thing: keyof typeof KUBO_MESSAGES): boolean {
    return KUBO_MESSAGES[thing].test(this.#reason)
  }
}

/** Resolves to `undefined` if Kubo answers that it has no such block or pin. */
export async function unlessLacking<T>(
  thing: keyof typeof KUBO_MESSAGES,
  call: Promise<T>,
): Promise<T | undefined> {
  try {
    return await call
  } catch (error) {
    if (error instanceof KuboError && error.lacks(thing)) return undefined
    throw error
  }
}
