import { type FastifyRequest, HttpError, type Parameters } from '@stowage/http/internal'

const [DEFAULT_ITEMS, MAX_ITEMS] = [1000, 10_000]
const MAX_BYTES = 4 * 2 ** 20
/** Without its cursor. That leaves room for the cursor and the headers in the 32 KiB that a listener takes. */
const MAX_URL_LENGTH = 16 * 1024

export const limitIn = (given: Parameters): number => given.integer('limit', 1, MAX_ITEMS) ?? DEFAULT_ITEMS

export const base64 = (value: Uint8Array): string => Buffer.from(value).toString('base64')

interface Paging<Item> {
  limit: number
  show(item: Item): object
  /** The query parameter that resumes the listing after an item. Its value is already escaped. */
  cursor(last: Item): [name: string, value: string]
}

/** The first items of a source, with the URL of the rest if there are more. */
export async function pageOf<Item>(
  { originalUrl }: FastifyRequest,
  source: AsyncIterable<Item>,
  { limit, show, cursor }: Paging<Item>,
): Promise<{ items: object[]; next?: string }> {
  const items: object[] = []
  let bytes = 0
  let last: Item | undefined
  for await (const item of source) {
    if (items.length === limit || bytes >= MAX_BYTES) {
      const [name, value] = cursor(last as Item)
      const [path, query = ''] = originalUrl.split(/\?(.*)/s)
      const others = query.split('&').filter((pair) => pair !== '' && !pair.startsWith(`${name}=`))
      const start = `${path}?${[...others, ''].join('&')}`
      if (start.length <= MAX_URL_LENGTH) return { items, next: `${start}${name}=${value}` }
      throw new HttpError(
        414,
        'ERR_LIMIT_EXCEEDED',
        "A listing's URL is longer than the limit of 16 KiB. Shorten it.",
      )
    }
    const shown = show(item)
    items.push(shown)
    bytes += JSON.stringify(shown).length
    last = item
  }
  return { items }
}
