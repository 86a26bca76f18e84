import { mapAhead } from '@stowage/dag/internal'
import { hasCode, printable } from '@stowage/datastore-core/internal'
import type { Repo } from '@stowage/repo'
import type { Command } from 'commander'
import { EXIT, Failure } from '../failures.js'
import { openInput } from '../input.js'
import { commandMessage } from '../remedies.js'
import { define, plural, type Session } from '../session.js'
import { badLine, hasExpired, type ListedRoot, readRoots } from './pin-list.js'

/** Pins that are in flight together share a flush. */
const AT_ONCE = 64

export function pinExportCommands(pin: Command, session: Session): void {
  const { output, signal } = session
  define(
    pin,
    'export',
    'Print all pins and tags, as one line of JSON for each. It has no blocks.',
    'stowage pin export > pins.json',
  ).action(() =>
    session.reading(async (repo) => {
      output.json = true
      for await (const pin of repo.pins.ls({ signal })) await output.result(pin)
      for await (const { cid, ...tag } of repo.tags.list({ signal }))
        await output.result({ cid, type: 'tag', ...tag })
      const doubt = await repo.pins.doubt({ signal })
      if (doubt === undefined) return
      throw new Failure(
        `This list may lack pins, since the repo's datastore is in doubt (${doubt}). stowage gc --dry-run says more.`,
        EXIT.damaged,
      )
    }),
  )

  define(
    pin,
    'import [file]',
    'Add exported pins and tags, or pin a list of CIDs. Their blocks must be in the repo: nothing is fetched.',
    'stowage pin import pins.json',
    'ipfs pin ls -q -t recursive | stowage pin import',
  )
    .option('--move-tags', 'move a tag that the repo has already, with another CID')
    .action(async (file: string | undefined, { moveTags = false }: { moveTags?: boolean }) => {
      const roots = await readCheckedRoots(session, file ?? '-')
      await session.changing(async (repo) => {
        const counts = { pins: 0, tags: 0, expired: 0, proxies: 0, incomplete: 0, refused: 0 }
        const importOne = async (root: ListedRoot): Promise<keyof typeof counts> => {
          if (root.isProxy) return 'proxies'
          if (hasExpired(root)) return 'expired'
          try {
            await keep(repo, root, { moveTags, signal })
            return root.type === 'tag' ? 'tags' : 'pins'
          } catch (error) {
            if (!hasCode(error, 'ERR_BROKEN_DAG', 'ERR_CONFLICT', 'ERR_INVALID_PARAMETERS')) throw error
            if (hasExpired(root)) return 'expired'
            const { line, cid, name } = root
            const { code } = error as { code: string }
            const message =
              commandMessage(error) + (code === 'ERR_CONFLICT' ? ' To move it, pass --move-tags.' : '')
            output.error({ line, cid, name, error: message, code }, printable(`Line ${line}: ${message}`))
            return code === 'ERR_BROKEN_DAG' ? 'incomplete' : 'refused'
          }
        }
        let done = 0
        for await (const outcome of mapAhead(roots, AT_ONCE, importOne)) {
          counts[outcome]++
          output.progress(() => 'importing pins', ++done / roots.length)
        }
        const { pins, tags, expired, proxies, incomplete, refused } = counts
        const lapsed = expired > 0 ? `, and left out ${expired} that had expired` : ''
        await output.result(counts, `Imported ${plural(pins, 'pin')} and ${plural(tags, 'tag')}${lapsed}.`)
        if (proxies > 0)
          output.note(
            `Left out ${plural(proxies, 'proxy pin')} of tags. To bring the tags over, and keep their blocks from gc, import what stowage pin export prints.`,
          )
        if (incomplete + refused === 0) return
        throw new Failure(
          `Could not import ${plural(incomplete + refused, 'line')}. Mend that, then import the list again.`,
          incomplete > 0 ? EXIT.damaged : EXIT.failed,
        )
      })
    })
}

/** A read-only repo checks a call's arguments as any other does, and only then refuses the change. */
async function readCheckedRoots(session: Session, file: string): Promise<ListedRoot[]> {
  const { signal } = session
  const roots = await readRoots((await openInput(file, signal)).stream)
  const repo = session.repo('readOnly')
  await repo.open()
  try {
    for (const root of roots) {
      await keep(repo, { ...root, expiresAt: undefined }, { moveTags: true, signal }).catch((error) => {
        if (!hasCode(error, 'ERR_READ_ONLY')) throw badLine(root.line, error)
      })
    }
  } finally {
    await repo.close()
  }
  return roots
}

async function keep(
  { pins, tags }: Repo,
  { cid, type, name, metadata, expiresAt, partial }: ListedRoot,
  { moveTags, signal }: { moveTags: boolean; signal: AbortSignal },
): Promise<unknown> {
  const details = { metadata, expiresAt, signal }
  if (type !== 'tag') return await pins.add(cid, { ...details, name, recursive: type === 'recursive' })
  const set = (options: Parameters<typeof tags.set>[2]): Promise<unknown> =>
    tags.set(name as string, cid, { ...details, partial, ...options })
  try {
    return await set({ expected: null })
  } catch (error) {
    if (!hasCode(error, 'ERR_CONFLICT')) throw error
  }
  const old = await tags.get(name as string, { signal })
  if (moveTags && !old.cid.toV1().equals(cid.toV1())) return await set({})
  // Like a pin that is added again, the tag never gets weaker.
  return await set({
    expected: cid,
    metadata: metadata ?? old.metadata,
    partial: partial && old.partial,
    expiresAt: expiresAt && old.expiresAt && (expiresAt > old.expiresAt ? expiresAt : old.expiresAt),
  })
}
