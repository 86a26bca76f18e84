import { withAdvice } from '@stowage/datastore-core/internal'
import type { Repo } from '@stowage/repo'
import { type Mfs, mfs, type UnixFs, WrongTypeError } from '@stowage/unixfs'
import { setRootAdvice } from '@stowage/unixfs/internal'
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
    return this.#session.reading(async (repo, fs) => {
      await this.checkTag(repo)
      await work(mfs(repo, { tag: this.tag }), repo, fs)
    })
  }

  /** A mistyped name must not pass for an empty tree. */
  async checkTag(repo: Repo): Promise<void> {
    if (this.tag !== undefined) await repo.tags.get(this.tag, { signal: this.signal })
  }

  /** A tag can name any DAG, but only a directory is a tree. */
  async checkRoot(tree: Mfs): Promise<void> {
    const { cid, type } = await tree.stat('/', { signal: this.signal })
    if (type === 'directory') return
    throw withAdvice(
      new WrongTypeError(`The tree's root, ${cid}, is not a directory.`),
      setRootAdvice(this.tag !== undefined),
    )
  }

  changing(work: Work): Promise<void> {
    return this.#session.changing((repo, fs) => work(mfs(repo, { tag: this.tag }), repo, fs))
  }
}
