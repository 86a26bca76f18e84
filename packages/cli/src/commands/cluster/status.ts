import { setTimeout as sleep } from 'node:timers/promises'
import type { ClusterClient, PinInfoJson } from '@stowage/cluster/internal'
import type { Command } from 'commander'
import { EXIT, Failure } from '../../failures.js'
import { parseCid } from '../../input.js'
import type { Output } from '../../output.js'
import { define, type Session } from '../../session.js'
import { type Remote, table } from './remote.js'

/** The first rows set the widths, so that a long listing still streams. */
const ROWS_AT_ONCE = 200
const POLL_PAUSE = 250

const copiesIn = ({ peer_map }: PinInfoJson): number =>
  Object.values(peer_map).filter(({ status }) => status === 'pinned').length

export function statusCommands(cluster: Command, { output }: Session, remote: Remote): void {
  define(
    cluster,
    'status [cids...]',
    'Show how pins stand on each peer. COPIES has those that exist, and those that are wanted.',
    'stowage cluster status --filter error,queued',
  )
    .option('--filter <statuses>', 'only pins that have one of these on some peer, such as pinning or error')
    .option('--local', 'only on the peer that is asked')
    .action((cids: string[], flags: { filter?: string; local?: boolean }) =>
      remote(async (client) => {
        const query = { ...flags, cids: cids.map(parseCid).join() }
        if ((await print(output, client.many('GET /pins', query))) === 0) output.note('No pins.')
      }),
    )

  define(
    cluster,
    'recover [cid]',
    'Retry failed pins, and fetch blocks that peers have lost. For one CID, it also hashes every block.',
    'stowage cluster recover CID',
  )
    .option('--local', 'only on the peer that is asked')
    .action((cid: string | undefined, flags: { local?: boolean }) =>
      remote(async (client) => {
        const route = cid === undefined ? 'POST /pins/recover' : `POST /pins/${parseCid(cid)}/recover`
        if ((await print(output, client.many(route, flags))) === 0) output.note('Nothing needed it.')
        else output.note('The peers are checking and mending these now. status shows the result.')
      }),
    )
}

async function print(output: Output, infos: AsyncIterable<PinInfoJson>): Promise<number> {
  const page: PinInfoJson[] = []
  let count = 0
  async function flush(): Promise<void> {
    const rows = page.map((info) => {
      const peers = Object.values(info.peer_map).filter(({ status }) => status !== 'remote')
      const states = peers.map(({ peername, status }) => `${peername} ${status}`).join(', ')
      return [info.cid, info.name, `${copiesIn(info)}/${info.copies_wanted}`, states]
    })
    const [header, ...lines] = table([['CID', 'NAME', 'COPIES', 'PEERS'], ...rows])
    for (const [at, info] of page.splice(0).entries()) {
      const errors = Object.values(info.peer_map).flatMap(({ peername, error }) =>
        error ? `  ${peername}: ${error}` : [],
      )
      await output.result(info, ...(count++ === 0 ? [header as string] : []), lines[at] as string, ...errors)
    }
  }
  try {
    for await (const info of infos) if (page.push(info) === ROWS_AT_ONCE) await flush()
  } finally {
    await flush()
  }
  return count
}

/** Resolves when a pin has its minimum of copies. It fails once no peer that could still give one is trying. */
export async function awaitCopies(
  { output, signal }: Session,
  client: ClusterClient,
  cid: string,
): Promise<void> {
  for (; ; await sleep(POLL_PAUSE, undefined, { signal })) {
    const info = await client.one<PinInfoJson>(`GET /pins/${cid}`)
    if (info.copies_wanted === 0)
      throw new Failure(`${cid} has been unpinned, or has expired.`, EXIT.notFound)
    if (copiesIn(info) >= info.copies_wanted) return
    const peers = Object.values(info.peer_map)
    const failed = peers.find(({ status }) => status === 'pin_error')
    if (failed !== undefined && !peers.some(({ status }) => status === 'pinning' || status === 'pin_queued'))
      throw new Failure(
        `Peer ${failed.peername} cannot pin ${cid}, and goes on trying. ${failed.error}`,
        EXIT.failed,
      )
    output.progress(() => `${copiesIn(info)} of ${info.copies_wanted} copies of ${cid}`)
  }
}
