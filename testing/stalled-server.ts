import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'
import { clientConfig } from './aws.js'
import { PROJECT } from './folders.js'

/** Where a server can stop, and leave the connection open. The SDK reads a body with a checksum through a stream of its own. */
export const STALLS = {
  'before it has read the request': () => {},
  'before the headers': (request) => request.resume(),
  'in the middle of a body': halfAnswer(200),
  'in the middle of a body with a checksum': halfAnswer(200, { 'x-amz-checksum-crc32': 'AAAAAA==' }),
  'in the middle of an error': halfAnswer(500),
}

function halfAnswer(status, headers) {
  return (request, response) =>
    request
      .resume()
      .on('end', () => response.writeHead(status, { 'content-length': 100, ...headers }).write('half'))
}

/** A client with the timeouts that a page of the manual advises, of a server that stalls. It makes one try. */
export async function stalledClient(Client, page, stall) {
  const server = createServer(stall).listen(0, '127.0.0.1')
  await once(server, 'listening')
  const [, advice] = /requestHandler: (\{.*?\})/.exec(readFileSync(join(PROJECT, page), 'utf8'))
  const client = new Client({
    ...clientConfig(`http://127.0.0.1:${server.address().port}`),
    requestHandler: JSON.parse(advice.replace(/(\w+):/g, '"$1":')),
    maxAttempts: 1,
  })
  onTestFinished(() => {
    client.destroy()
    server.close().closeAllConnections()
  })
  return client
}
