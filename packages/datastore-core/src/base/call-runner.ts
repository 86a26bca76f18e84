import { type AbortOptions, type Key, ReadOnlyError } from '@stowage/interface-datastore'
import { abortable, throwIfAborted } from '../async/abort.js'
import { toOptions } from '../checks/arguments.js'
import { describeKey, explain, type FailureClass } from '../checks/failure.js'
import { WriteOrder } from '../writes/write-order.js'
import type { Lifecycle } from './lifecycle.js'
import type { Awaitable } from './store-types.js'

/** How to tell of a call's failure: "Cannot <verb> <keys> in <store>". */
export interface Action {
  verb: string
  Failure: FailureClass
}

type Primitive<T> = (options: AbortOptions) => Awaitable<T>

/** Takes each call to its primitive through the checks that all share: state, abort, write order, errors. */
export class CallRunner {
  readonly #lifecycle: Lifecycle
  readonly #label: string
  readonly #readOnly: boolean
  readonly #order = new WriteOrder()

  constructor(lifecycle: Lifecycle, label: string, readOnly: boolean) {
    this.#lifecycle = lifecycle
    this.#label = label
    this.#readOnly = readOnly
  }

  read<T>(action: Action, keys: Key[], given: AbortOptions | undefined, primitive: Primitive<T>): Promise<T> {
    const options = toOptions(given)
    this.#lifecycle.admit(options.signal)
    return abortable(this.#lifecycle.track(this.attempt(action, keys, options, primitive)), options.signal)
  }

  write<T>(
    action: Action,
    keys: Key[],
    given: AbortOptions | undefined,
    primitive: Primitive<T>,
  ): Promise<T> {
    const options = toOptions(given)
    this.#lifecycle.admit(options.signal)
    if (this.#readOnly) {
      throw new ReadOnlyError(
        `Cannot ${this.#describe(action, keys)}: it is read-only. Open it without readOnly.`,
      )
    }
    // An aborted write keeps its place in the order until it has really ended, and `close` waits for that.
    const work = this.#order.run(keys, () => this.attempt(action, keys, options, primitive))
    return abortable(this.#lifecycle.track(work), options.signal)
  }

  writesEnded(): Promise<void> {
    return this.#order.ended()
  }

  /** Calls a primitive on behalf of a call that has been admitted already. */
  async attempt<T>(action: Action, keys: Key[], options: AbortOptions, primitive: Primitive<T>): Promise<T> {
    throwIfAborted(options.signal)
    try {
      return await primitive(options)
    } catch (error) {
      throwIfAborted(options.signal)
      throw this.explain(error, action, keys)
    }
  }

  explain(error: unknown, action: Action, keys: Key[]): unknown {
    return explain(error, action.Failure, this.#describe(action, keys))
  }

  #describe({ verb }: Action, [first, ...others]: Key[]): string {
    if (first === undefined) return `${verb} ${this.#label}`
    const more = others.length > 0 ? ` and ${others.length} more` : ''
    return `${verb} ${describeKey(first)}${more} in ${this.#label}`
  }
}
