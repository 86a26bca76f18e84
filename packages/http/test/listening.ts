import { onTestFinished } from 'vitest'
import { accessBy, addressOf, HttpClient, Listener } from '../src/internal.js'
import { clientOf } from './client.js'

/** A listener on a free port, with two clients. `ca` is for the one behind `send`. */
export async function listening(addRoutes, { token, ca, ...options } = {}) {
  const address = addressOf('0')
  const listener = new Listener({
    address,
    access: accessBy(token, address),
    describe: (failure) => failure,
    ...options,
  })
  const client = new HttpClient({ ca })
  onTestFinished(() => Promise.all([client.close(), listener.close()]))
  addRoutes(listener)
  const url = await listener.listen()
  return {
    url,
    listener,
    http: clientOf(url),
    send: (path, call = {}) => client.send(new URL(url), path, call),
  }
}
