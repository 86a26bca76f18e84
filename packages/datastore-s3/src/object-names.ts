import type { Scan } from '@stowage/datastore-core'
import { InvalidParametersError, Key, type KeyShape } from '@stowage/interface-datastore'

const MAX_NAME_BYTES = 1024
const EMPTY = '%'
/** All but the characters that S3, its XML, and the services that copy it are known to leave alone. */
const UNSAFE = /[^0-9A-Za-z!_.*'()\-:=,@]/g

const escapeByte = (byte: string): string =>
  `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`

/** Proxies and some servers would normalise empty, `.` and `..` segments out of a path. */
function escapeSegment(segment: string): string {
  if (segment === '') return EMPTY
  return segment.replace(segment === '.' || segment === '..' ? /./g : UNSAFE, escapeByte)
}

/** The map between keys and the names of objects: under the root `r`, `/a/b c` is `r/a/b%20c`. */
export class ObjectNames {
  readonly root: string

  constructor(prefix: string) {
    const trimmed = prefix.replace(/^\/+|\/+$/g, '')
    this.root = trimmed === '' ? '' : `${trimmed}/`
    const isOdd = trimmed !== '' && trimmed.split('/').some((segment) => /^\.{0,2}$|\p{C}/u.test(segment))
    if (isOdd || Buffer.byteLength(this.root) > MAX_NAME_BYTES / 2) {
      throw new InvalidParametersError(
        `The prefix ${JSON.stringify(prefix)} must be a plain path of up to ${MAX_NAME_BYTES / 2} bytes, such as "ipfs/blocks".`,
      )
    }
  }

  /** At worst every byte is escaped, and takes three. */
  get shape(): KeyShape {
    return { maxBytes: 1 + Math.floor((MAX_NAME_BYTES - Buffer.byteLength(this.root)) / 3) }
  }

  refuse(key: Key): string | undefined {
    const length = Buffer.byteLength(this.nameOf(key))
    return length > MAX_NAME_BYTES
      ? `its object's name would have ${length} bytes, and S3 takes ${MAX_NAME_BYTES}`
      : undefined
  }

  nameOf(key: Key): string {
    return this.root + key.toString('latin1').slice(1).split('/').map(escapeSegment).join('/')
  }

  /** `undefined` for an object that no key leads to, such as a console's folder marker. */
  keyOf(name: string): Key | undefined {
    const segments = name
      .slice(this.root.length)
      .split('/')
      .map((segment) => (segment === EMPTY ? '' : segment))
    const bytes = segments
      .join('/')
      .replace(/%([0-9A-F]{2})/g, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)))
    const key = new Key(Buffer.from(`/${bytes}`, 'latin1'))
    return this.nameOf(key) === name ? key : undefined
  }

  /** What the names of all keys within some bounds begin with. `undefined` if no name is that long. */
  prefixOf({ start, end }: Pick<Scan, 'start' | 'end'>): string | undefined {
    let length = 0
    while (length < start.length && start[length] === end[length]) length++
    // Up to but not including "ac", everything from "ab" on begins with "ab".
    if (length === end.length - 1 && start.charCodeAt(length) + 1 === end.charCodeAt(length)) length++
    const whole = start.slice(1, length).split('/')
    const partial = whole.pop() ?? ''
    // A dot or two are escaped only if the segment ends there, which is not known.
    const rest = /^\.{0,2}$/.test(partial) ? '' : escapeSegment(partial)
    const prefix = this.root + [...whole.map(escapeSegment), rest].join('/')
    return Buffer.byteLength(prefix) > MAX_NAME_BYTES ? undefined : prefix
  }
}
