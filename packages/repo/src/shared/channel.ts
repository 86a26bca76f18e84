import type { Socket } from 'node:net'
import { bodyLength, decode, type Frame, HEADER_BYTES } from './wire-format.js'

/** Hands on each whole message that arrives. Anything that is no message, or that `onMessage` throws, destroys the socket. */
export function readMessages<Message>(socket: Socket, onMessage: (message: Message) => void): void {
  const header = Buffer.alloc(HEADER_BYTES)
  let target: Buffer = header
  let filled = 0
  socket.on('data', (chunk: Buffer) => {
    try {
      for (let at = 0; at < chunk.length && !socket.destroyed; ) {
        const copied = chunk.copy(target, filled, at)
        at += copied
        filled += copied
        if (filled < target.length) return
        const full = target
        target = full === header ? Buffer.allocUnsafe(bodyLength(header)) : header
        filled = 0
        if (full !== header) onMessage(decode(header, full) as Message)
      }
    } catch (error) {
      socket.destroy(error as Error)
    }
  })
}

/** The messages of one turn go out together. `onWritten` learns whether the kernel has taken all of this one. */
export function writeMessage(socket: Socket, frame: Frame, onWritten?: (isTaken: boolean) => void): void {
  if (socket.writableCorked === 0) {
    socket.cork()
    process.nextTick(() => socket.uncork())
  }
  for (const piece of frame.slice(0, -1)) socket.write(piece)
  socket.write(frame.at(-1) as Uint8Array, onWritten && ((error) => onWritten(!error && !socket.destroyed)))
}
