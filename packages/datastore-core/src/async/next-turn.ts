/** Calls back on the next turn of the event loop. A timer is the last resort: a browser may hold one back for a second. */
export function nextTurn(callback: (_?: undefined) => void): void {
  if (typeof setImmediate === 'function') setImmediate(callback)
  else if (typeof MessageChannel !== 'function') setTimeout(callback)
  else {
    const { port1, port2 } = new MessageChannel()
    const port = port1 as typeof port1 & { onmessage?: () => void }
    port.onmessage = () => {
      port.close()
      callback()
    }
    port2.postMessage(undefined)
  }
}
