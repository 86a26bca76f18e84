import type { BlockFormats } from '@stowage/dag'
import { parseCid } from '@stowage/dag/internal'
import { diagnosisOf, hasCode } from '@stowage/datastore-core/internal'
import { namesIn } from '@stowage/unixfs/internal'
import type { CID } from 'multiformats/cid'
import { Refusal } from './refusal.js'
import { percentDecoded } from './url-text.js'

const MAX_PATH_LENGTH = 8192
const MAX_NAMES = 256

/** What a URL names. */
export interface Target {
  root: CID
  names: string[]
  /** The path of the root's URL, with no slash at its end. */
  base: string
  /** Whether the root is the site's, which the URL does not fix for ever. */
  isSite: boolean
}

/** An escaped slash separates names too, as in Kubo, since no name has one. */
export function namesOf(path: string): string[] {
  if (path.length > MAX_PATH_LENGTH)
    throw new Refusal(414, `A path has at most ${MAX_PATH_LENGTH} characters.`)
  const names = namesIn(percentDecoded(path))
  if (names.length > MAX_NAMES) throw new Refusal(414, `A path has at most ${MAX_NAMES} names.`)
  if (names.includes('..')) throw new Refusal(400, 'A path cannot have the name "..".')
  return names
}

/** Refuses a CID whose block could not be checked. */
export function cidIn(text: string, formats: BlockFormats): CID {
  try {
    const cid = parseCid(text)
    const refusal = formats.refusalOf(cid)
    if (refusal === undefined) return cid
    throw new Refusal(400, `This CID is not served: ${diagnosisOf(refusal).problem}`)
  } catch (error) {
    throw hasCode(error, 'ERR_INVALID_CID') ? new Refusal(400, (error as Error).message) : error
  }
}
