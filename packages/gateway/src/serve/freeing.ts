// A buffer that comes from a disk thread is freed only by a full garbage collection. At a gigabyte a second those take a
// third of the time, and hundreds of megabytes wait for them. So large buffers are freed by hand, where that is safe.

/** A smaller buffer is not worth a call. */
const LEAST_BYTES = 32 * 1024

const freeable = new WeakSet<ArrayBufferLike>()
let closedPort: InstanceType<typeof MessageChannel>['port1'] | undefined

/** Says that no store keeps these bytes, or any others of their buffer. */
export function allowFreeing(bytes: Uint8Array): void {
  if (bytes.length >= LEAST_BYTES && bytes.length === bytes.buffer.byteLength) freeable.add(bytes.buffer)
}

export const isFreeable = (bytes: Uint8Array): boolean => freeable.has(bytes.buffer)

/** Empties every view of the buffer, if that has been allowed. */
export function free(bytes: Uint8Array): void {
  if (!freeable.delete(bytes.buffer)) return
  if (closedPort === undefined) {
    closedPort = new MessageChannel().port1
    closedPort.close()
    // Once glibc has freed a buffer of this size, it keeps twice as much for reuse, in the place of faulting in each block anew.
    const large = new ArrayBuffer(4 * 1024 * 1024)
    closedPort.postMessage(undefined, [large])
  }
  // Node 20 has no `ArrayBuffer.prototype.transfer`. A message that goes nowhere has the same effect.
  closedPort.postMessage(undefined, [bytes.buffer as ArrayBuffer])
}
