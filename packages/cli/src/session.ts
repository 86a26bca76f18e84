import { existsSync } from 'node:fs'
import { homedir } from 'node:os'
import { join } from 'node:path'
import { diagnosisOf } from '@stowage/datastore-core/internal'
import { Repo } from '@stowage/repo'
import { type UnixFs, unixfs } from '@stowage/unixfs'
import type { Command } from 'commander'
import type { Output } from './output.js'
import { isPacked } from './spec.js'

/** Whether processes share the repo, or were killed while they did. */
export const isShared = ({ path }: Repo): boolean => existsSync(join(path, 'repo.shared'))

/** What every command is given. */
export class Session {
  readonly output: Output
  readonly signal: AbortSignal
  readonly #program: Command

  constructor(program: Command, output: Output, signal: AbortSignal) {
    this.#program = program
    this.output = output
    this.signal = signal
  }

  /** Not open. Unless told otherwise, it joins the other processes that have the repo. As in Kubo, a path may begin with `~`. */
  repo(access: 'shared' | 'alone' | 'readOnly' = 'shared'): Repo {
    const path: string = this.#program.opts().repo ?? (process.env.IPFS_PATH || '~/.ipfs')
    const options = { readOnly: access === 'readOnly', shared: access === 'shared' }
    return new Repo(/^~($|[/\\])/.test(path) ? join(homedir(), path.slice(1)) : path, options)
  }

  /** Takes no lock and writes nothing, so it works beside a daemon. */
  reading(work: (repo: Repo, fs: UnixFs) => Promise<void>): Promise<void> {
    return this.#use(this.repo('readOnly'), work)
  }

  /** For a reader whose holds should have effect. It joins the processes that share the repo, and otherwise takes no lock. */
  async holding(work: (repo: Repo) => Promise<void>): Promise<void> {
    const repo = this.repo()
    const hasJoined = isShared(repo) && (await Promise.allSettled([repo.open()]))[0].status === 'fulfilled'
    await this.#use(hasJoined ? repo : this.repo('readOnly'), work)
  }

  changing(work: (repo: Repo, fs: UnixFs) => Promise<void>, access?: 'alone'): Promise<void> {
    this.output.outlastsPipe = true
    return this.#use(this.repo(access), work)
  }

  /** For a command whose result would mislead while the pins are in doubt. */
  async remarkOnDoubt(repo: Repo): Promise<void> {
    const doubt = await repo.pins.doubt()
    if (doubt === undefined) return
    const remark = `This repo's datastore may not have all of its pins (${doubt}). stowage gc --dry-run says more.`
    this.output.error({ doubt }, remark)
  }

  /** For a command that removes blocks. It ends before a packed store would compact by itself. */
  async remarkOnCompaction(repo: Repo): Promise<void> {
    if (await isPacked(repo))
      this.output.note('In a packed store, removed blocks take up disk space until stowage gc compacts it.')
  }

  /** A backup that was killed in its switch has to be read all the same, and only an opening for writing finishes the switch. */
  async #open(repo: Repo): Promise<void> {
    try {
      await repo.open()
    } catch (error) {
      if (!diagnosisOf(error).advice.some((one) => typeof one !== 'string' && one.kind === 'finishSwitch'))
        throw error
      const writer = this.repo('alone')
      // The first error tells the way out, also on a disk that is read-only, or while a backup has the lock.
      await writer.open().catch(() => Promise.reject(error))
      await writer.close()
      this.output.note(
        `The last backup to ${repo.path} was cut off in its switch, which has now been finished.`,
      )
      await repo.open()
    }
  }

  async #use(repo: Repo, work: (repo: Repo, fs: UnixFs) => Promise<void>): Promise<void> {
    await this.#open(repo)
    try {
      await work(repo, unixfs(repo))
    } catch (error) {
      await Promise.allSettled([repo.close()])
      throw error
    }
    await repo.close()
  }
}

/** Adds a command, with the first sentence of its description as its summary. */
export function define(parent: Command, usage: string, description: string, ...examples: string[]): Command {
  const command = parent
    .command(usage)
    .description(description)
    .summary(description.replace(/\.( .*)?$/s, ''))
  if (examples.length === 0) return command
  return command.addHelpText('after', `\nExamples:\n${examples.map((example) => `  ${example}`).join('\n')}`)
}

export const plural = (count: number, noun: string): string =>
  `${count.toLocaleString('en-US')} ${noun}${count === 1 ? '' : 's'}`
