import { request } from 'node:http'
import { text } from 'node:stream/consumers'
import { onTestFinished } from 'vitest'
import { serve } from '../src/index.js'

/** Sends `METHOD /path` exactly as it is written. A JSON answer is parsed. */
export function clientOf(url, defaults = {}) {
  return (line, body, headers = {}) =>
    new Promise((resolve, reject) => {
      const [method, path] = line.split(' ')
      const sent = request(url, { method, path, headers: { ...defaults, ...headers } }, async (response) => {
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
      })
      sent.on('error', reject).end(body)
    })
}

export async function served(options) {
  const service = await serve({ listen: '0', ...options })
  onTestFinished(service.close)
  return Object.assign(clientOf(service.url), service)
}

/** The items of all pages. */
export async function listed(http, path) {
  const items = []
  for (let next = path; next !== undefined; ) {
    const { json } = await http(`GET ${next}`)
    items.push(...json.items)
    next = json.next
  }
  return items
}
