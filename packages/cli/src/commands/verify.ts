import { formatBytes } from '@stowage/datastore-core/internal'
import type { Damage, Repo, VerifyOptions } from '@stowage/repo'
import type { Command } from 'commander'
import { EXIT, Failure } from '../failures.js'
import type { Output } from '../output.js'
import { commandMessage } from '../remedies.js'
import { define, plural, type Session } from '../session.js'
import { repeated, type SourceFlags, sourceOptions, withSourceFlags } from './fetch.js'

type Flags = SourceFlags & { setAside?: boolean; repairFrom?: string[] }
type Counts = Record<'stored' | 'faults' | 'unreadable' | 'unchecked', number>

export function verifyCommand(program: Command, session: Session): void {
  const { output, signal } = session
  const command = define(
    program,
    'verify',
    'Check every block against its CID, and that every pin, every tag and MFS are complete.',
    'stowage verify',
    'stowage verify --set-aside',
    'stowage verify --repair-from http://127.0.0.1:8080',
  )
    .option('--set-aside', "move damaged blocks to the repo's folder damaged")
    .option(
      '--repair-from <url>',
      'replace damaged and missing blocks from this gateway, and remove damaged ones that nothing keeps; can be repeated',
      repeated,
    )
  withSourceFlags(command).action((flags: Flags) => {
    const { setAside, repairFrom } = flags
    if (repairFrom === undefined && (flags.maxBytes ?? flags.timeout ?? flags.allowBigBlock) !== undefined)
      throw new Failure('--max-bytes, --timeout and --allow-big-block need --repair-from.')
    return session[setAside || repairFrom ? 'changing' : 'reading'](async (repo) => {
      const { numObjects } = await repo.stat()
      const counts = { stored: 0, faults: 0, unreadable: 0, unchecked: 0 }
      const onProgress = ({ phase, checked }: { phase: string; checked: number }): void => {
        if (phase === 'blocks') counts.stored = checked
        output.progress(() => `checking ${phase}`, checked / numObjects)
      }
      const { damage, sources = '' } = repairFrom
        ? await repair(session, repo, repairFrom, flags, onProgress)
        : { damage: repo.verify({ setAside, signal, onProgress }) }
      for await (const found of damage) {
        counts[found.problem === 'unchecked' ? 'unchecked' : 'faults']++
        if (found.problem === 'unreadable') counts.unreadable++
        await print(output, found)
      }
      const failure = failureOf(counts, sources)
      if (failure !== undefined) throw failure
      output.note(`No fault in ${plural(counts.stored, 'block')}, in any pin or tag, or in MFS.`)
    })
  })
}

/** Resolves to the damage that is left, and to a sentence on what the sources did. */
async function repair(
  session: Session,
  repo: Repo,
  from: string[],
  flags: Flags,
  onVerify: VerifyOptions['onProgress'],
): Promise<{ damage: Damage[]; sources: string }> {
  const { repairRepo } = await import('@stowage/gateway')
  const options = { ...sourceOptions(session, from, flags), setAside: flags.setAside, onVerify }
  const { blocks, bytes, removed, damage, sources } = await repairRepo(repo, options)
  await session.output.result(
    { repaired: { blocks, bytes }, removed, sources },
    ...removed.map((cid) => `${flags.setAside ? 'set aside' : 'removed'} ${cid}, which was damaged`),
    `Repaired ${plural(blocks, 'block')}, ${formatBytes(bytes)}.`,
  )
  return { damage, sources: ` ${sources.map(({ summary }) => summary).join('; ')}.` }
}

function print(output: Output, { cause, ...found }: Damage): Promise<void> {
  const reason = cause === undefined ? undefined : commandMessage(cause)
  return output.result(
    { ...found, reason },
    `${found.problem} ${found.cid}${found.file ? ` in ${found.file}` : ''}${found.setAside ? ', set aside' : ''}`,
    ...(reason === undefined ? [] : [`  ${reason}`]),
    ...found.pins.map((pin) => `  needed by the pin ${pin}`),
    ...(found.tags ?? []).map((tag) => `  needed by the tag ${tag}`),
    ...(found.mfs ? ['  needed by MFS'] : []),
  )
}

function failureOf(counts: Counts, sources: string): Failure | undefined {
  if (counts.unreadable > 0)
    return new Failure(
      `${plural(counts.unreadable, 'block')} could not be read, and may be sound.${sources} Mend the cause that is listed with each, and verify again before you remove any pin.`,
      EXIT.damaged,
    )
  if (counts.faults > 0 && counts.stored === 0)
    return new Failure(
      `The repo has pins or MFS, and no blocks at all.${sources} They may be on a disk that is not mounted, or in an application's own store. Find out before you remove any pin.`,
      EXIT.damaged,
    )
  const otherWay =
    sources === ''
      ? '--repair-from gets it from a gateway that has it.'
      : 'Or name a source that answers and has it.'
  if (counts.faults > 0)
    return new Failure(
      `${plural(counts.faults, 'block')} cannot be used.${sources} Add the data again, or remove the pins, tags or MFS entries that need it. ${otherWay}`,
      EXIT.damaged,
    )
  if (counts.unchecked > 0)
    return new Failure(
      `${plural(counts.unchecked, 'block')} could not be checked, for an unknown hash function or for lying at a URL in Kubo's urlstore. ` +
        'The rest is sound. Check those with ipfs repo verify and ipfs filestore verify.',
      EXIT.unchecked,
    )
}
