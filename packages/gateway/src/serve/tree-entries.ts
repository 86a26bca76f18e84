import { LimitExceededError } from '@stowage/interface-datastore'
import { checkDepth, isPlainName, misleadingName } from '@stowage/unixfs/internal'
import { CID } from 'multiformats/cid'
import type { Exchange } from './exchange.js'
import { entriesAt, type Summary, summaryOf } from './nodes.js'

/** A slow client would keep all links of a large directory in memory, so the directory is read again after so many. */
const LINKS_AT_A_TIME = 256
/** A larger block gives one link at a time for each so many of its bytes, or the work would grow with its square. */
const BYTES_PER_LINK = 1024
/** No system holds a longer one. Each entry repeats the names above it, which may take megabytes. */
const MAX_PATH_LENGTH = 32_768

interface Level {
  cid: CID
  path: string
  /** The next is last. */
  due: Array<{ name: string; cid: CID }>
  /** The last name that has been listed. */
  after?: string
  isListed?: boolean
}

/** An entry under its CID as the name, and all within it. It refuses a name that could lead out of its directory. */
export async function* treeEntries(
  exchange: Exchange,
  root: CID,
): AsyncGenerator<{ path: string; entry: Summary }> {
  const levels: Level[] = [{ cid: root, path: '', due: [{ name: String(root), cid: root }], isListed: true }]
  for (let level = levels.at(-1); level !== undefined; level = levels.at(-1)) {
    if (level.due.length === 0 && !level.isListed) await listMore(exchange, level)
    const { due } = level
    const link = due.pop()
    if (link === undefined) {
      levels.pop()
      continue
    }
    if (!isPlainName(link.name)) throw misleadingName(level.cid, link.name)
    const entry = await summaryOf(exchange, link.cid)
    exchange.held.readAhead((most) =>
      due
        .slice(-most)
        .map(({ cid }) => cid)
        .reverse(),
    )
    const path = level.path + link.name
    if (path.length > MAX_PATH_LENGTH)
      throw new LimitExceededError(
        `A path in the directory ${root} has more than ${MAX_PATH_LENGTH} characters.`,
      )
    yield { path, entry }
    if (entry.type !== 'directory') continue
    checkDepth(levels.length - 1, () => `The directory ${root}`)
    levels.push({ cid: link.cid, path: `${path}/`, due: [] })
  }
}

async function listMore(exchange: Exchange, level: Level): Promise<void> {
  const most = Math.max(LINKS_AT_A_TIME, (await exchange.held.get(level.cid)).length / BYTES_PER_LINK)
  for await (const { name, cid } of (await entriesAt(exchange, level.cid)).entries(level.after)) {
    // A copy, since the link's CID is a view that would keep the whole block in memory.
    level.due.unshift({ name, cid: CID.decode(new Uint8Array(cid.bytes)) })
    level.after = name
    if (level.due.length >= most) return
  }
  level.isListed = true
}
