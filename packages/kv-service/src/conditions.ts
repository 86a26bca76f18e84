import { createHash } from 'node:crypto'
import type { IncomingHttpHeaders } from 'node:http'
import { badRequest, HttpError } from '@stowage/http/internal'

/** A value's ETag. It depends only on the bytes, so every server gives the same one. */
export const etagOf = (value: Uint8Array): string =>
  `"${createHash('sha256').update(value).digest('hex').slice(0, 32)}"`

/** Throws unless a key's value, or its absence, is as the request demands. */
export type Condition = (current: Uint8Array | undefined) => void

export function conditionIn(headers: IncomingHttpHeaders): Condition | undefined {
  const [match, noneMatch] = [tagsIn(headers['if-match']), tagsIn(headers['if-none-match'])]
  if (match === undefined && noneMatch === undefined) return undefined
  return (current) => {
    const isAmong = (tags: string[]): boolean =>
      current !== undefined && (tags.includes('*') || tags.includes(etagOf(current)))
    if ((match === undefined || isAmong(match)) && (noneMatch === undefined || !isAmong(noneMatch))) return
    const found = current === undefined ? 'is absent' : `has the ETag ${etagOf(current)}`
    throw new HttpError(412, 'ERR_CONFLICT', `The key ${found}, so nothing was written.`)
  }
}

/** The quotes around an ETag are optional, since a shell often removes them. */
function tagsIn(header: string | undefined): string[] | undefined {
  return header?.split(',').map((item) => {
    const [, tag] = /^\s*"?(\*|[^"\s]+)"?\s*$/.exec(item) ?? []
    if (tag === undefined)
      throw badRequest('If-Match and If-None-Match take * or ETags, with commas between.')
    return tag === '*' ? tag : `"${tag}"`
  })
}
