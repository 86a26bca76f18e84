import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { rmSync, statSync, symlinkSync } from 'node:fs'
import { mkdtemp, readdir, readlink, rename, rm, symlink } from 'node:fs/promises'
import { connect, createServer, type Socket } from 'node:net'
import { dirname, join } from 'node:path'
import { hasCode, unlessMissing } from '@stowage/datastore-core/internal'
import { isMemberName, OWNER_LINK, ownerOf, SOCKET_FOLDER } from '../lock/socket-names.js'
import { openEntry } from '../ownership/entries.js'

/** macOS's limit for the path of a socket. Linux has 107, and a longer path would be cut in silence. */
const MAX_PATH_BYTES = 103
const EPOCH_LINK = 'epoch'

const ignore = (): void => {}

/** The folder's user has to reach root's socket. No link is followed, since that user could have put one there. */
function giveToFolderUser(socket: string): void {
  if (process.geteuid?.() !== 0) return
  const { uid, gid } = statSync(dirname(socket))
  const entry = openEntry(socket)
  try {
    if (uid !== 0 && entry.stats.isSocket()) entry.chown(uid, gid)
  } finally {
    entry.close()
  }
}

export type Sockets = Pick<SocketFolder, keyof SocketFolder>

/** For a process that has the repo alone, because no other could join. */
export const NO_SOCKETS: Sockets = {
  listen: async () => async () => {},
  connect: async () => undefined,
  members: async () => ({ alive: [], ended: [] }),
  remove: async () => {},
  owner: async () => undefined,
  announceOwner: ignore,
  epoch: async () => undefined,
  newEpoch: () => '',
  close: ignore,
}

/**
 * The sockets of a shared repo's processes. The kernel accepts a connection for a process that is stopped, and refuses it
 * once the process or thread has ended. So a socket tells whether its process lives, where a process id could not.
 */
export class SocketFolder {
  readonly #path: string
  /** One idle connection to each process that has been asked about. It closes when that process ends. */
  readonly #probes = new Map<string, Promise<boolean>>()
  readonly #sockets = new Set<Socket>()

  constructor(repo: string) {
    this.#path = join(repo, SOCKET_FOLDER)
  }

  /** Resolves to the way to stop. The socket gets its name only once it listens, or it could be taken for a dead one. */
  async listen(name: string, onConnection: (socket: Socket) => void): Promise<() => Promise<void>> {
    const server = createServer((socket) => onConnection(this.#track(socket))).unref()
    const stop = async (): Promise<void> => {
      server.close()
      await this.remove(name)
    }
    try {
      // Without `exclusive`, a worker of node:cluster would have its primary listen.
      await this.#withShortPath(`.${name}`, (path) =>
        once(server.listen({ path, exclusive: true }), 'listening'),
      )
      // A failure to accept leaves the other process waiting, until it times out and names this one.
      server.on('error', ignore)
      giveToFolderUser(join(this.#path, `.${name}`))
      await rename(join(this.#path, `.${name}`), join(this.#path, name))
      return stop
    } catch (error) {
      await Promise.allSettled([stop()])
      throw error
    }
  }

  /** `undefined` if the process has ended. If it ends just then, the socket may have closed already. */
  async connect(name: string): Promise<Socket | undefined> {
    try {
      return await this.#withShortPath(name, async (path) => {
        const socket = connect(path)
        await once(socket, 'connect')
        return this.#track(socket)
      })
    } catch (error) {
      if (
        hasCode(error, 'ECONNREFUSED', 'ECONNRESET', 'ENOENT') &&
        (error as { syscall?: string }).syscall === 'connect'
      )
        return undefined
      throw error
    }
  }

  /** Sorts some of the processes by whether they live. */
  async members(isWanted: (name: string) => boolean): Promise<{ alive: string[]; ended: string[] }> {
    const names = (await readdir(this.#path)).filter((name) => isMemberName(name) && isWanted(name))
    const lives = await Promise.all(names.map((name) => this.#lives(name)))
    return { alive: names.filter((_, at) => lives[at]), ended: names.filter((_, at) => !lives[at]) }
  }

  remove(name: string): Promise<void> {
    return rm(join(this.#path, name), { force: true })
  }

  owner(): Promise<string | undefined> {
    return ownerOf(dirname(this.#path))
  }

  announceOwner(name: string): void {
    this.#link(OWNER_LINK, name)
  }

  epoch(): Promise<string | undefined> {
    return unlessMissing(readlink(join(this.#path, EPOCH_LINK)))
  }

  /** See `Owner`. On a full disk the old epoch is still removed, which is what matters. */
  newEpoch(): string {
    const epoch = randomBytes(8).toString('hex')
    try {
      this.#link(EPOCH_LINK, epoch)
    } catch (error) {
      if (!hasCode(error, 'ENOSPC', 'EDQUOT', 'ENOENT')) throw error
    }
    return epoch
  }

  /** Ends every connection. */
  close(): void {
    for (const socket of this.#sockets) socket.destroy()
  }

  #lives(name: string): Promise<boolean> {
    const forget = (): boolean => this.#probes.delete(name)
    const probe = async (): Promise<boolean> => {
      try {
        const socket = await this.connect(name)
        if (socket === undefined || socket.destroyed) forget()
        return socket?.once('close', forget).resume() !== undefined
      } catch (error) {
        forget()
        // The queue of a stopped process is full.
        if (hasCode(error, 'EAGAIN')) return true
        throw error
      }
    }
    const lives = this.#probes.get(name) ?? probe()
    this.#probes.set(name, lives)
    return lives
  }

  /** An open repo keeps no program from ending. An error is followed by `close`, which the socket's user waits for. */
  #track(socket: Socket): Socket {
    this.#sockets.add(socket)
    return socket
      .unref()
      .on('error', ignore)
      .once('close', () => this.#sockets.delete(socket))
  }

  #link(name: string, target: string): void {
    rmSync(join(this.#path, name), { force: true })
    symlinkSync(target, join(this.#path, name))
  }

  /** A deep folder is reached through a link, which is needed only until the socket is bound or connected. */
  async #withShortPath<T>(name: string, use: (path: string) => Promise<T>): Promise<T> {
    const path = join(this.#path, name)
    if (Buffer.byteLength(path) <= MAX_PATH_BYTES) return await use(path)
    const scratch = await mkdtemp('/tmp/stowage-')
    try {
      await symlink(this.#path, join(scratch, 'repo'))
      return await use(join(scratch, 'repo', name))
    } finally {
      await rm(scratch, { recursive: true })
    }
  }
}
