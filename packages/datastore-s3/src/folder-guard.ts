import { abortable, nameOf } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import { type Bucket, statusOf } from './bucket.js'

const SEAWEEDFS = /^SeaweedFS/
/** Folders that SeaweedFS leaves out of listings, with all that is in them. */
const UNLISTED_FOLDER = /(\/|^)\.uploads$|\.versions$/

const refusal = (reason: string, options?: ErrorOptions): Error =>
  new Error(
    `${reason}. Use a store with folderSafeNames, under another prefix that does not lie within this one`,
    options,
  )
const clash = (folder: string): Error =>
  refusal(`SeaweedFS cannot keep both the object ${JSON.stringify(folder)} and objects beneath it`)

/** Rejects on SeaweedFS if the store's own folder is one whose listing is always empty. */
export async function checkListable(bucket: Bucket, root: string): Promise<void> {
  const folder = root.slice(0, -1)
  if (UNLISTED_FOLDER.test(folder) && SEAWEEDFS.test((await bucket.server()) ?? ''))
    throw new Error(`SeaweedFS does not list the folder ${JSON.stringify(folder)}. Use another prefix`)
}

/** A name that puts in flight are using, as their object or as one of their folders. */
interface Use {
  puts: number
  /** For a folder: whether an object has the name. Puts that overlap share the one request. */
  isTaken?: Promise<boolean | undefined> | undefined
}

/**
 * Puts objects with the plain names. When SeaweedFS gets `a/b`, it turns an object `a` into a folder, whose value it then
 * neither lists nor deletes. So on that server such a put is refused before it is sent.
 */
export class FolderGuard {
  readonly #bucket: Bucket
  readonly #root: string
  readonly #objects = new Map<string, Use>()
  readonly #folders = new Map<string, Use>()

  constructor(bucket: Bucket, root: string) {
    this.#bucket = bucket
    this.#root = root
  }

  async put(name: string, value: Uint8Array, options: AbortOptions): Promise<void> {
    const folders = this.#foldersOf(name)
    const earlier = this.#folders.has(name) ? name : folders.find((folder) => this.#objects.has(folder))
    // The names are noted before any wait, so that of two puts that clash, the later one sees the earlier.
    const leave = [enter(this.#objects, name), ...folders.map((folder) => enter(this.#folders, folder))]
    try {
      if ((folders.length > 0 || earlier !== undefined) && (await this.#isSeaweedFs(options))) {
        if (earlier !== undefined) throw clash(earlier)
        await abortable(Promise.all(folders.map((folder) => this.#checkFolder(folder))), options.signal)
      }
      await this.#bucket.put(name, value, options).catch((error) => Promise.reject(explained(error)))
    } finally {
      for (const each of leave) each()
    }
  }

  #foldersOf(name: string): string[] {
    const slashes = name.slice(this.#root.length).matchAll(/\//g)
    return Array.from(slashes, ({ index }) => name.slice(0, this.#root.length + index))
  }

  async #isSeaweedFs({ signal }: AbortOptions): Promise<boolean> {
    return SEAWEEDFS.test((await abortable(this.#bucket.server(), signal)) ?? '')
  }

  async #checkFolder(folder: string): Promise<void> {
    if (UNLISTED_FOLDER.test(folder))
      throw refusal(`SeaweedFS would leave the folder ${JSON.stringify(folder)} out of listings`)
    const use = this.#folders.get(folder) as Use
    use.isTaken ??= this.#bucket.exists(folder).catch((error) => {
      use.isTaken = undefined
      throw error
    })
    if (await use.isTaken) throw clash(folder)
  }
}

/** Returns the way to end the use. */
function enter(uses: Map<string, Use>, name: string): () => void {
  const use = uses.get(name) ?? { puts: 0 }
  uses.set(name, use)
  use.puts++
  return () => void (--use.puts === 0 && uses.delete(name))
}

/** SeaweedFS refuses an object in the place of a folder with a bare 500, which does not say why. */
function explained(cause: unknown): unknown {
  const { $response } = (cause ?? {}) as { $response?: { headers?: { server?: string } } }
  if (!SEAWEEDFS.test($response?.headers?.server ?? '')) return cause
  if (nameOf(cause) === 'KeyTooLongError')
    return refusal('SeaweedFS takes 255 bytes for a segment of a name', { cause })
  if (statusOf(cause) !== 500) return cause
  return new Error(
    'SeaweedFS answered 500, as it also does for a key that has or had keys beneath it. Such keys need folderSafeNames',
    { cause },
  )
}
