// A trustless gateway of a few lines, whose every answer a test can replace.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { BlockFormats } from '@stowage/dag'
import { varint } from 'multiformats'
import { CID } from 'multiformats/cid'
import { onTestFinished } from 'vitest'
import { carOf } from './dags.js'

export const CAR_TYPE = { 'content-type': 'application/vnd.ipld.car; version=1' }
const formats = new BlockFormats()
const hashOf = (cid) => Buffer.from(cid.multihash.bytes).toString('hex')

/** One block, as a CAR has it. */
export function section({ cid, bytes }) {
  const length = cid.bytes.length + bytes.length
  const head = varint.encodeTo(length, new Uint8Array(varint.encodingLength(length)))
  return Buffer.concat([head, cid.bytes, bytes])
}

/** Sends a CAR of these blocks, and leaves the response open. */
export async function beginCar(response, blocks) {
  const car = Buffer.concat([await carOf([], []), ...blocks.map(section)])
  await new Promise((resolve) => response.writeHead(200, CAR_TYPE).write(car, resolve))
}

/** Writes what `next` gives until the client leaves. */
export async function flood(response, next) {
  for (let n = 0; !response.destroyed; n++)
    await new Promise((resolve) => response.write(next(n), () => setImmediate(resolve)))
}

/**
 * Serves some blocks until the running test ends. `fault({ cid, format, blocks, response, number })` comes first, and gives
 * something true if it has dealt with the request. `blocks` are those of a sound answer. `asked` notes each request.
 */
export async function faultyGateway(stock, fault = () => false) {
  const byHash = new Map(stock.map(({ cid, bytes }) => [hashOf(cid), bytes]))
  /** Depth first, up to a block that is absent. A private codec has no links. */
  function dagOf(root) {
    const [blocks, seen, due] = [[], new Set(), [root]]
    while (due.length > 0) {
      const cid = due.pop()
      if (seen.has(String(cid))) continue
      seen.add(String(cid))
      const isInline = cid.multihash.code === 0
      const bytes = isInline ? cid.multihash.digest : byHash.get(hashOf(cid))
      if (bytes === undefined) break
      if (!isInline) blocks.push({ cid, bytes })
      if (cid.code > 0xffff) continue
      for (const link of formats.linksOf(cid, bytes).reverse()) due.push(link)
    }
    return blocks
  }

  const asked = []
  const server = createServer(async ({ url, headers, method }, response) => {
    const { pathname, searchParams } = new URL(url, 'http://host')
    const [cid, format] = [CID.parse(pathname.split('/').at(-1)), searchParams.get('format')]
    const bytes = byHash.get(hashOf(cid))
    const blocks = bytes === undefined ? [] : format === 'car' ? dagOf(cid) : [{ cid, bytes }]
    const number = asked.push({
      cid,
      format,
      url,
      headers,
      method,
      blocks: blocks.length,
      at: performance.now(),
    })
    response.setHeader('access-control-allow-origin', '*')
    if (await fault({ cid, format, blocks, response, number })) return
    if (bytes === undefined) response.writeHead(404).end()
    else if (format === 'raw') response.end(bytes)
    else await beginCar(response, blocks).then(() => response.end())
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const close = () => {
    server.closeAllConnections()
    server.close()
  }
  onTestFinished(close)
  return { url: `http://127.0.0.1:${server.address().port}`, asked, close }
}
