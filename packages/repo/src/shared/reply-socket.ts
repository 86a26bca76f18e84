import type { Socket } from 'node:net'
import { writeMessage } from './channel.js'
import { type Reply, TICK } from './messages.js'
import type { Replies } from './session.js'
import { encode, type Frame } from './wire-format.js'

/** The owner's connection to another process. It is given up if that process leaves answers unread. */
export class ReplySocket implements Replies {
  readonly isLocal = false
  readonly #socket: Socket
  readonly #onEnd: () => void
  #requests: Socket | undefined
  /** The latest reply that was offered while others were waiting. */
  #offered: Reply | undefined
  /** How many replies the kernel has not taken yet. Signs of life do not count: they hold up nothing, and at most one waits. */
  #unsent = 0
  #stalledTime = 0
  #isEnded = false

  /** `onEnd` is called before any `send` resolves to `false`. */
  constructor(socket: Socket, onEnd: () => void) {
    this.#socket = this.#watch(socket)
    this.#onEnd = onEnd
  }

  /** The two connections of a process end together. */
  endWith(requests: Socket): void {
    this.#requests = this.#watch(requests)
  }

  send(reply: Reply): Promise<boolean> {
    const offered = this.#offered
    this.#offered = undefined
    if (offered !== undefined) void this.send(offered)
    this.#unsent++
    return new Promise((resolve) =>
      writeMessage(this.#socket, frameOf(reply), (isTaken) => {
        this.#unsent--
        this.#stalledTime = 0
        if (!isTaken) this.destroy()
        resolve(isTaken)
      }),
    )
  }

  offer(reply: Reply): void {
    if (this.#socket.writableLength < this.#socket.writableHighWaterMark) void this.send(reply)
    else this.#offered = reply
  }

  tick(maxStall: number): void {
    if (this.#socket.writableLength === 0) writeMessage(this.#socket, frameOf({ type: 'alive' }))
    else if (this.#unsent > 0) this.#stalledTime += TICK
    if (this.#stalledTime > maxStall) this.destroy()
  }

  destroy(): void {
    if (this.#isEnded) return
    this.#isEnded = true
    this.#socket.destroy()
    this.#requests?.destroy()
    this.#onEnd()
  }

  /** `end` comes a turn before `close`, and so before a parent hears that the process has ended. */
  #watch(socket: Socket): Socket {
    return socket.once('end', () => this.destroy()).once('close', () => this.destroy())
  }
}

function frameOf(reply: Reply): Frame {
  try {
    return encode(reply)
  } catch (error) {
    return encode({ ...reply, type: 'error', result: undefined, error })
  }
}
