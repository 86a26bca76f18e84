import type { CustomerPin, TokenJson, Usage } from '@stowage/cluster/internal'
import { formatBytes } from '@stowage/datastore-core/internal'
import { type Command, Option } from 'commander'
import { EXIT, Failure } from '../../failures.js'
import { parseCid, size } from '../../input.js'
import { define, type Session } from '../../session.js'
import { type Remote, table } from './remote.js'

const quotaOf = (text: string): number | 'none' => (text === 'none' ? text : size(text))

const usageCells = ({ used, quota }: Partial<Usage>): string[] =>
  used === undefined ? [] : [formatBytes(used), formatBytes(quota ?? Infinity)]

async function printTable<T>(
  { output }: Session,
  items: AsyncIterable<T>,
  titles: string[],
  cellsOf: (item: T) => string[],
): Promise<void> {
  const all: T[] = []
  for await (const item of items) all.push(item)
  const [header, ...lines] = table([titles, ...all.map(cellsOf)])
  for (const [at, item] of all.entries())
    await output.result(item, ...(at === 0 ? [header as string] : []), lines[at] as string)
}

export function tokenCommands(cluster: Command, session: Session, remote: Remote): void {
  const { output } = session
  const token = define(
    cluster,
    'token',
    'Make, list and revoke the tokens of customers and admins.',
    'stowage cluster token ls',
  )
  define(
    token,
    'add <customer>',
    'Make a token, and print it. It cannot be shown again.',
    'stowage cluster token add alice --quota 10GB',
  )
    .addOption(
      new Option('--role <role>', 'pinning, the default, opens only its own pins').choices([
        'admin',
        'pinning',
      ]),
    )
    .option('--quota <size>', 'the most that the customer may store, or none (default: as it was)', quotaOf)
    .action((customer: string, { role, quota }: { role?: string; quota?: number | 'none' }) =>
      remote(async (client) => {
        const made = await client.one<TokenJson>('POST /tokens', { customer, role, quota })
        await output.result(made, String(made.token))
        // A mistyped name makes a new customer, and so does one that an import has not brought back.
        if (quota === undefined && made.quota === null)
          output.note(`The customer ${customer} has no quota. stowage cluster customer quota sets one.`)
      }),
    )
  define(token, 'ls', 'List the tokens, with what their customers store.', 'stowage cluster token ls').action(
    () =>
      remote((client) =>
        printTable(
          session,
          client.many<TokenJson>('GET /tokens'),
          ['ID', 'CUSTOMER', 'ROLE', 'CREATED', 'USED', 'QUOTA'],
          (one) => [one.id, one.customer, one.role, one.created.slice(0, 10), ...usageCells(one)],
        ),
      ),
  )
  define(
    token,
    'revoke <id>',
    "Revoke a token on every peer. Its customer's pins stay.",
    'stowage cluster token revoke 5f1d0c3a9b7e2468',
  ).action((id: string) =>
    remote(async (client) => {
      const revoked = await client.one<TokenJson>(`DELETE /tokens/${encodeURIComponent(id)}`)
      await output.result(revoked, `Revoked token ${revoked.id} of ${revoked.customer}.`)
    }),
  )
  customerCommands(cluster, session, remote)
}

function customerCommands(cluster: Command, session: Session, remote: Remote): void {
  const { output } = session
  const routeOf = (name: string): string => `/customers/${encodeURIComponent(name)}`
  const customer = define(
    cluster,
    'customer',
    "See and change customers' pins and quotas.",
    'stowage cluster customer ls',
  )
  define(
    customer,
    'ls',
    'List the customers, with or without a token.',
    'stowage cluster customer ls',
  ).action(() =>
    remote((client) =>
      printTable(session, client.many<Usage>('GET /customers'), ['CUSTOMER', 'USED', 'QUOTA'], (one) => [
        one.customer,
        ...usageCells(one),
      ]),
    ),
  )
  define(
    customer,
    'quota',
    "Change a customer's quota. No pin is dropped.",
    'stowage cluster customer quota alice 20GB',
  )
    .argument('<customer>')
    .argument('<size>', 'a size, or none', quotaOf)
    .action((name: string, quota: number | 'none') =>
      remote(async (client) => {
        const usage = await client.one<Usage>(`POST ${routeOf(name)}`, { quota })
        await output.result(usage, `${name} stores ${usageCells(usage).join(' of ')}.`)
      }),
    )
  define(
    customer,
    'pins <customer>',
    "List a customer's requests.",
    'stowage cluster customer pins alice',
  ).action((name: string) =>
    remote(async (client) => {
      for await (const pin of client.many<CustomerPin>(`GET ${routeOf(name)}/pins`)) {
        const charge = pin.size === undefined ? 'waiting' : formatBytes(pin.size)
        const lines = pin.requests.map(({ failure, name = '' }) => [
          pin.cid,
          failure ? 'failed' : charge,
          name,
          failure ?? '',
        ])
        await output.result(pin, ...table(lines))
      }
    }),
  )
  define(
    customer,
    'unpin <customer> [cids...]',
    "Remove a customer's requests. Those of others for the same CIDs stay.",
    'stowage cluster customer unpin alice --all',
  )
    .option('--all', 'all of its requests')
    .action((name: string, cids: string[], { all = false }: { all?: boolean }) =>
      remote(async (client) => {
        if (all === cids.length > 0) throw new Failure('Give either some CIDs, or --all.', EXIT.usage)
        const route = `DELETE ${routeOf(name)}/pins`
        for (const end of all ? [''] : cids.map((cid) => `/${parseCid(cid)}`))
          for await (const removed of client.many<{ cid: string }>(route + end))
            await output.result(removed, `unpinned ${removed.cid}`)
      }),
    )
}
