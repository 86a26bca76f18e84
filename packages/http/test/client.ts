import http from 'node:http'
import https from 'node:https'
import { text } from 'node:stream/consumers'

/** Sends `METHOD /path` exactly as it is written. A JSON answer is parsed. `ca` is an authority to trust. */
export function clientOf(url, defaults = {}, { ca } = {}) {
  const { request } = String(url).startsWith('https:') ? https : http
  return (line, body, headers = {}) =>
    new Promise((resolve, reject) => {
      const [method, path] = line.split(' ')
      const sent = request(
        url,
        { method, path, ca, headers: { ...defaults, ...headers } },
        async (response) => {
          const { statusCode: status, headers } = response
          const body = await text(response)
          const isJson = headers['content-type']?.includes('json') && body !== ''
          resolve({
            status,
            headers,
            text: body,
            get json() {
              return isJson ? JSON.parse(body) : undefined
            },
            trailers: response.trailers,
          })
        },
      )
      sent.on('error', reject).end(body)
    })
}
