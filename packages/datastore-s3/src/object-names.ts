import type { Scan } from '@stowage/datastore-core'
import { InvalidParametersError, Key, type KeyShape } from '@stowage/interface-datastore'
import { FOLDER_SAFE, type Naming, PLAIN, unescapePath } from './naming.js'

const MAX_NAME_BYTES = 1024

/** The map between keys and the names of objects: under the root `r`, `/a/b c` is `r/a/b%20c`. */
export class ObjectNames {
  readonly root: string
  readonly #naming: Naming

  constructor(prefix: string, isFolderSafe: boolean) {
    this.#naming = isFolderSafe ? FOLDER_SAFE : PLAIN
    const trimmed = prefix.replace(/^\/+|\/+$/g, '')
    this.root = trimmed === '' ? '' : `${trimmed}/`
    const isOdd = trimmed !== '' && trimmed.split('/').some((segment) => /^\.{0,2}$|\p{C}/u.test(segment))
    if (isOdd || Buffer.byteLength(this.root) > MAX_NAME_BYTES / 2) {
      throw new InvalidParametersError(
        `The prefix ${JSON.stringify(prefix)} must be a plain path of up to ${MAX_NAME_BYTES / 2} bytes, such as "ipfs/blocks".`,
      )
    }
  }

  get shape(): KeyShape {
    const { suffix, growth } = this.#naming
    return { maxBytes: 1 + Math.floor((MAX_NAME_BYTES - Buffer.byteLength(this.root + suffix)) / growth) }
  }

  refuse(key: Key): string | undefined {
    const length = Buffer.byteLength(this.nameOf(key))
    return length > MAX_NAME_BYTES
      ? `its object's name would have ${length} bytes, and S3 takes ${MAX_NAME_BYTES}`
      : undefined
  }

  nameOf(key: Key, naming: Naming = this.#naming): string {
    return this.root + key.toString('latin1').slice(1).split('/').map(naming.escape).join('/') + naming.suffix
  }

  /**
   * `undefined` for an object that no key leads to, such as a console's folder marker. Throws for one in the other
   * naming: to pass over those would make a full store look empty.
   */
  keyOf(name: string): Key | undefined {
    const naming = name.endsWith(FOLDER_SAFE.suffix) ? FOLDER_SAFE : PLAIN
    const path = name.slice(this.root.length, name.length - naming.suffix.length)
    const key = new Key(Buffer.from(`/${unescapePath(path)}`, 'latin1'))
    if (this.nameOf(key, naming) !== name) return undefined
    if (naming === this.#naming) return key
    const [written, remedy] = naming === FOLDER_SAFE ? ['with', 'Set'] : ['without', 'Leave out']
    throw new Error(
      `its object ${JSON.stringify(name)} was written ${written} folderSafeNames. ${remedy} that option, use another prefix, or move the object away`,
    )
  }

  /** What the names of all keys within some bounds begin with. `undefined` if no name is that long. */
  prefixOf({ start, end }: Pick<Scan, 'start' | 'end'>): string | undefined {
    let length = 0
    while (length < start.length && start[length] === end[length]) length++
    // Up to but not including "ac", everything from "ab" on begins with "ab".
    if (length === end.length - 1 && start.charCodeAt(length) + 1 === end.charCodeAt(length)) length++
    const whole = start.slice(1, length).split('/')
    const rest = this.#naming.escapeStart(whole.pop() ?? '')
    const prefix = this.root + [...whole.map(this.#naming.escape), rest].join('/')
    return Buffer.byteLength(prefix) > MAX_NAME_BYTES ? undefined : prefix
  }
}
