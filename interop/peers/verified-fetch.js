// Reads URLs with @helia/verified-fetch from one gateway, and prints the answers and every address that it connected to.
// Its Helia has that gateway as its only router, and no libp2p, fallback or DNS. Any other connection is refused before it is made.
import dgram from 'node:dgram'
import { Socket } from 'node:net'

const [gateway, ...urls] = process.argv.slice(2)
const contacted = new Set()
const { connect } = Socket.prototype
Socket.prototype.connect = function (...args) {
  const [{ host, port }] = args.flat()
  contacted.add(`${host}:${port}`)
  return `${host}:${port}` === new URL(gateway).host ? connect.apply(this, args) : refuse('TCP')
}
dgram.Socket.prototype.bind = () => refuse('UDP')

function refuse(what) {
  contacted.add(what)
  throw new Error(`${what} is turned off.`)
}

const { withHTTP } = await import('@helia/http')
const { createVerifiedFetch } = await import('@helia/verified-fetch')
const { createHeliaLight } = await import('helia')

const helia = await withHTTP(createHeliaLight({ dns: { query: async () => refuse('DNS') } }), {
  delegatedRouters: [gateway],
  recursiveGateways: [],
  allowInsecure: true,
  allowLocal: true,
}).start()
const verifiedFetch = await createVerifiedFetch(helia)

const answers = []
for (const [url, range] of urls.map((text) => text.split(' '))) {
  const response = await verifiedFetch(url, { headers: range ? { range } : {} })
  answers.push({ status: response.status, text: await response.text() })
}
await verifiedFetch.stop()
console.log(JSON.stringify({ answers, contacted: [...contacted] }))
