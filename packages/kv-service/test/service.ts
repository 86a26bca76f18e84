import { onTestFinished } from 'vitest'
import { clientOf } from '../../http/test/client.js'
import { serve } from '../src/index.js'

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
