import type { Repo } from '@stowage/repo'
import { type Mfs, mfs, type UnixFs } from '@stowage/unixfs'
import type { Command } from 'commander'
import type { Output } from '../../output.js'
import type { Session } from '../../session.js'

type Work = (tree: Mfs, repo: Repo, fs: UnixFs) => Promise<void>

/** A session on the tree that the option --tag of `files` names, or else on MFS. */
export class TreeSession {
  readonly output: Output
  readonly signal: AbortSignal
  readonly #session: Session
  readonly #files: Command

  constructor(session: Session, files: Command) {
    this.output = session.output
    this.signal = session.signal
    this.#session = session
    this.#files = files
  }

  get tag(): string | undefined {
    return this.#files.opts().tag
  }

  reading(work: Work): Promise<void> {
    const { tag, signal } = this
    return this.#session.reading(async (repo, fs) => {
      // A mistyped name must not pass for an empty tree.
      if (tag !== undefined) await repo.tags.get(tag, { signal })
      await work(mfs(repo, { tag }), repo, fs)
    })
  }

  changing(work: Work): Promise<void> {
    return this.#session.changing((repo, fs) => work(mfs(repo, { tag: this.tag }), repo, fs))
  }
}
