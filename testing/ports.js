import { once } from 'node:events'
import { connect, createServer } from 'node:net'

/** Below the ports that the system hands out, so that no connection takes one while its server restarts. */
const [FIRST_PORT, PORTS] = [12_000, 20_000]
const given = new Set()

async function isFree(port) {
  if (given.has(port)) return false
  given.add(port)
  const server = createServer().listen(port, '127.0.0.1')
  const [{ status }] = await Promise.allSettled([once(server, 'listening')])
  await new Promise((resolve) => server.close(resolve))
  return status === 'fulfilled'
}

/** The first of `count` free ports in a row. It is a multiple of `count`. */
export async function freePort(count = 1) {
  for (;;) {
    const first = FIRST_PORT + count * Math.floor((Math.random() * PORTS) / count)
    const free = await Promise.all(Array.from({ length: count }, (_, n) => isFree(first + n)))
    if (free.every(Boolean)) return first
  }
}

/**
 * Passes connections on to a port of this machine, for faults. `passes(direction, greeting)` is asked for each piece,
 * with `'in'` or `'out'` and the first bytes that the client sent. It gives `true`, `'drop'` or `'cut'`.
 */
export async function startRelay(target) {
  const sockets = new Set()
  const relay = { passes: () => true, cutAll: () => sockets.forEach((socket) => void socket.destroy()) }
  const server = createServer({ noDelay: true }, (near) => {
    const far = connect({ port: target, host: '127.0.0.1', noDelay: true })
    let greeting
    for (const [from, to, direction] of [
      [near, far, 'in'],
      [far, near, 'out'],
    ]) {
      sockets.add(from)
      from.on('data', (piece) => {
        if (direction === 'in') greeting ??= piece.toString('latin1')
        const verdict = relay.passes(direction, greeting ?? '')
        if (verdict === true) to.write(piece)
        else if (verdict === 'cut') from.destroy()
      })
      from.on('error', () => {})
      from.on('close', () => {
        sockets.delete(from)
        to.destroySoon()
      })
    }
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const close = () => {
    relay.cutAll()
    server.close()
  }
  return Object.assign(relay, {
    port: server.address().port,
    url: `http://127.0.0.1:${server.address().port}`,
    close,
  })
}
