import type { IdJson, PinJson } from '@stowage/cluster/internal'
import { formatBytes, printable } from '@stowage/datastore-core/internal'
import type { Command } from 'commander'
import { EXIT, Failure } from '../../failures.js'
import { asUtf8, openInput } from '../../input.js'
import { define, plural, type Session } from '../../session.js'
import { untilStopped } from '../serve.js'
import { pinCommands } from './pins.js'
import { readCommands } from './read.js'
import { rebalanceCommand } from './rebalance.js'
import { type Remote, remoteOf, table } from './remote.js'
import { statusCommands } from './status.js'
import { tokenCommands } from './tokens.js'

const LISTENER_LABELS = {
  api: 'REST API',
  pinning: 'Pinning Service API',
  proxy: 'Kubo proxy',
  peers: 'Other peers',
  gateway: 'Gateway',
}

export function clusterCommands(program: Command, session: Session): void {
  const cluster = define(
    program,
    'cluster',
    'Run and drive peers that keep one set of pins. STOWAGE_TOKEN is the token of their APIs.',
    'stowage cluster start',
    'stowage cluster add -r --replication 2 --wait photos',
    'stowage cluster status',
  )
  const remote = remoteOf(cluster, session)
  startCommand(cluster, session)
  for (const add of [
    peerCommands,
    pinCommands,
    readCommands,
    statusCommands,
    rebalanceCommand,
    upkeepCommands,
    tokenCommands,
  ])
    add(cluster, session, remote)
}

function startCommand(cluster: Command, session: Session): void {
  define(
    cluster,
    'start',
    'Run a peer, until Ctrl-C or its removal. Without a config it is a cluster of one.',
    'stowage cluster start --config peer.toml',
  )
    .option('-c, --config <file>', 'a TOML file')
    .option('--data <folder>', "the peer's folder (default: stowage-cluster)")
    .action(async ({ config, data }: { config?: string; data?: string }) => {
      const { readPeerConfig, startPeer } = await import('@stowage/cluster')
      const options = readPeerConfig(config, { data })
      const { api = options.listen?.api, repo } = cluster.optsWithGlobals()
      const peer = await startPeer({
        ...options,
        ...(repo !== undefined && { repo: session.repo() }),
        listen: { ...options.listen, api },
        token: process.env.STOWAGE_TOKEN || options.token,
        secret: process.env.STOWAGE_SECRET || options.secret,
        onError: (error) => session.output.warn(error),
        onEvent(event) {
          const time = new Date().toJSON()
          session.output.error({ time, ...event }, `${time} ${printable(event.message)}`)
        },
      })
      const listeners = table(
        Object.entries(peer.urls).map(([name, url]) => [`  ${LISTENER_LABELS[name as 'api']}`, url]),
      )
      await untilStopped(
        session,
        peer,
        { id: peer.id, ...peer.urls },
        `Peer ${peer.id} is running.`,
        ...listeners,
      )
      if (!session.signal.aborted)
        session.output.note('This peer has been removed from the cluster, and has stopped.')
    })
}

function peerCommands(cluster: Command, { output }: Session, remote: Remote): void {
  async function list(peers: IdJson[]): Promise<void> {
    const rows = peers.map(({ id, peername, error, pins, free_space: free }) => [
      ...[peername, id, error ? 'not running' : 'running'],
      ...(free === undefined ? [] : [String(pins), formatBytes(free)]),
    ])
    const [header, ...lines] = table([['NAME', 'ID', 'STATE', 'PINS', 'FREE'], ...rows])
    for (const [at, peer] of peers.entries())
      await output.result(peer, ...(at === 0 ? [header as string] : []), lines[at] as string)
  }

  define(cluster, 'id', 'Show the peer that is asked.', 'stowage cluster id --api 9094').action(() =>
    remote(async (client) => list([await client.one('GET /id')])),
  )
  const peers = define(
    cluster,
    'peers',
    'List and remove peers. One joins by being started.',
    'stowage cluster peers ls',
  )
  define(
    peers,
    'ls',
    'List the peers, with their pins and free space as they last told them.',
    'stowage cluster peers ls --json',
  ).action(() =>
    remote(async (client) => {
      const all: IdJson[] = []
      for await (const peer of client.many<IdJson>('GET /peers')) all.push(peer)
      await list(all)
    }),
  )
  define(
    peers,
    'rm <peer>',
    'Remove a peer, by id or name. If it is running, it hands its pins over and then stops.',
    'stowage cluster peers rm peer2',
  ).action((peer: string) =>
    remote(async (client) => {
      await client.one(`DELETE /peers/${encodeURIComponent(peer)}`)
      await output.result({ peer }, `Removed ${peer}. If it is running, leave it until it stops by itself.`)
    }),
  )
}

function upkeepCommands(cluster: Command, { output, signal }: Session, remote: Remote): void {
  define(cluster, 'gc', 'Remove the blocks that nothing pins, on every peer.', 'stowage cluster gc')
    .option('--local', 'only on the peer that is asked')
    .action(({ local }: { local?: boolean }) =>
      remote(async (client) => {
        type Collected = { peer: string; peername: string; keys: unknown[]; error?: string }
        const results = Object.values(
          (await client.one<{ peer_map: Record<string, Collected> }>('POST /ipfs/gc', { local })).peer_map,
        )
        for (const { keys, ...result } of results) {
          const failure = result.error ? `, then failed: ${result.error}` : ''
          await output.result(
            { ...result, removed: keys.length },
            `${result.peername}: removed ${plural(keys.length, 'block')}${failure}`,
          )
        }
        if (results.some(({ error }) => error))
          throw new Failure('Not every peer could collect.', EXIT.failed)
      }),
    )

  define(
    cluster,
    'export',
    'Print the pin set, as one line of JSON for each pin.',
    'stowage cluster export > pins.json',
  ).action(() =>
    remote(async (client) => {
      output.json = true
      for await (const pin of client.many<PinJson>('GET /allocations')) await output.result(pin)
    }),
  )

  define(
    cluster,
    'import [file]',
    'Add exported pins to the pin set. It brings no blocks.',
    'stowage cluster import pins.json',
  ).action((file = '-') =>
    remote(async (client) => {
      const { stream } = await openInput(file, signal)
      const counts = await client.one<{ imported: number; expired: number }>(
        'POST /allocations',
        {},
        asUtf8(stream),
      )
      const expired = counts.expired > 0 ? `, and left out ${counts.expired} that had expired` : ''
      await output.result(counts, `Imported ${plural(counts.imported, 'pin')}${expired}.`)
    }),
  )
}
