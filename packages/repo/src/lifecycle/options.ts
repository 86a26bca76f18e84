import type { Hasher } from '@stowage/dag'
import { BlockFormats, type Codec } from '@stowage/dag'
import { PLAIN_CBOR } from '@stowage/dag/internal'
import { checkOptions, kindOf, quote } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'
import { locate } from '../files/paths.js'
import type { AutoGcOptions } from '../gc/auto-gc.js'
import { fsLock } from '../lock/fs-lock.js'
import { memoryLock } from '../lock/memory-lock.js'
import type { RepoLock } from '../lock/repo-lock.js'
import type { Quota } from '../quota/quota.js'
import { checkBytes } from '../quota/quota.js'
import type { RepoLocation } from '../resources/repo-resources.js'
import type { HoldsKnown } from '../retention/gc-barrier.js'
import { Backends, type StorageBackends } from '../stores/backends.js'

export interface SharedOptions {
  /** How many milliseconds to wait for another process that gives no sign of life. The default is 15,000. */
  timeout?: number | undefined
}

export interface RepoOptions {
  /** `'fs'`, the default, keeps out other processes and Kubo, or in a browser other tabs. `'memory'` only knows this thread. */
  lock?: 'fs' | 'memory' | RepoLock | undefined
  /** Stores to use in the place of the default ones. The repo opens and closes them. */
  storageBackends?: StorageBackends | undefined
  /** Takes no lock and writes nothing, so it works while another process holds the repo. */
  readOnly?: boolean | undefined
  /** Lets any number of processes and threads on this machine have the repo open, if they all set this. */
  shared?: boolean | SharedOptions | undefined
  /** With `false`, blocks and the datastore are flushed only by their `sync()`. The default is `true`. */
  sync?: boolean | undefined
  /** Limits past which writes to the blocks and the datastore are refused. */
  quota?: Quota | undefined
  /** Collects garbage whenever the repo passes `StorageGCWatermark` percent of `StorageMax`. */
  autoGc?: boolean | AutoGcOptions | undefined
  /** Block formats beside Kubo's, so that their links can be followed. */
  codecs?: readonly Codec[] | undefined
  /** Hash functions beside Kubo's, so that their blocks can be checked. */
  hashers?: readonly Hasher[] | undefined
}

/** The options that concern an open repo, checked and copied. */
export interface Settings {
  readOnly: boolean
  quota: Quota | undefined
  autoGc: AutoGcOptions | undefined
  formats: BlockFormats
  codecs: Codec[]
  hashers: Hasher[]
  /** Absent in a read-only repo, which has no need of it. */
  shared: { timeout: number } | undefined
  /** For the owner of a shared repo. */
  holdsKnown?: HoldsKnown
  /** For an owner that follows another. */
  isTakeover?: boolean
}

const OPTIONS = [
  'lock',
  'storageBackends',
  'readOnly',
  'shared',
  'sync',
  'quota',
  'autoGc',
  'codecs',
  'hashers',
]
const DEFAULT_TIMEOUT = 15_000
const MIN_TIMEOUT = 1000

export function settingsOf(options: RepoOptions): Settings {
  const { readOnly = false, quota, autoGc = false, codecs, hashers } = options
  if (quota !== undefined) checkOptions('quota', quota, { maxBytes: 'number', minFreeBytes: 'number' })
  checkBytes('quota.maxBytes', quota?.maxBytes)
  checkBytes('quota.minFreeBytes', quota?.minFreeBytes)
  if (typeof autoGc !== 'boolean') checkOptions('autoGc', autoGc, { onError: 'function' })
  const plugged = {
    codecs: plugIns('codecs', codecs, 'decode').map(refuseCbor),
    hashers: plugIns('hashers', hashers, 'digest'),
  }
  return {
    readOnly,
    quota: quota && { ...quota },
    autoGc: autoGc === false || readOnly ? undefined : autoGc === true ? {} : { ...autoGc },
    formats: new BlockFormats(plugged),
    ...plugged,
    shared: sharingOf(options),
  }
}

function sharingOf({
  shared = false,
  readOnly,
  lock = 'fs',
  storageBackends = {},
}: RepoOptions): Settings['shared'] {
  if (typeof shared !== 'boolean' && typeof shared !== 'object')
    throw new InvalidParametersError(
      `The option shared is true, false or { timeout }, not ${kindOf(shared)}.`,
    )
  if (typeof shared !== 'boolean') checkOptions('the option shared', shared, { timeout: 'number' })
  const { timeout = DEFAULT_TIMEOUT } = typeof shared === 'boolean' ? {} : shared
  if (!(timeout >= MIN_TIMEOUT))
    throw new InvalidParametersError(
      `shared.timeout is at least ${MIN_TIMEOUT} milliseconds, not ${timeout}.`,
    )
  if (shared === false || readOnly) return undefined
  if (lock === 'fs' && Object.values(storageBackends).every((store) => store === undefined))
    return { timeout }
  throw new InvalidParametersError(
    'A shared repo has to use its own stores and lock, since any of its processes may come to own it. Leave out storageBackends and lock.',
  )
}

/** Kubo sees no links there, nor would an opening without the codec, and both would remove the blocks. */
function refuseCbor(codec: Codec): Codec {
  if (codec.code !== PLAIN_CBOR) return codec
  throw new InvalidParametersError('Plain cbor (0x51) has no links, so it takes no codec. Use dag-cbor.')
}

function plugIns<T extends { code: number }>(
  name: string,
  given: readonly T[] | undefined,
  method: keyof T,
): T[] {
  const fits = (one: T): boolean => typeof one?.code === 'number' && typeof one[method] === 'function'
  if (given === undefined || (Array.isArray(given) && given.every(fits))) return [...(given ?? [])]
  throw new InvalidParametersError(`The option ${name} is a list of { code, ${String(method)} }.`)
}

export function locationOf(path: string, options: RepoOptions, isTakeover = false): RepoLocation {
  if (typeof path !== 'string' || path === '' || path.includes('\0')) {
    throw new InvalidParametersError(
      `A repo needs the path of its folder, as text, not ${typeof path === 'string' ? quote(path) : kindOf(path)}.`,
    )
  }
  // A mistyped `readOnly` would otherwise open the repo for writing.
  const unknown = Object.keys(options).find((name) => !OPTIONS.includes(name))
  if (unknown !== undefined) {
    throw new InvalidParametersError(`Repo has no option ${quote(unknown)}. It takes ${OPTIONS.join(', ')}.`)
  }
  const { lock = 'fs', storageBackends = {}, readOnly = false, sync = true } = options
  if (typeof readOnly !== 'boolean' || typeof sync !== 'boolean') {
    throw new InvalidParametersError('The options readOnly and sync are true or false.')
  }
  const absolute = locate(path)
  return {
    path: absolute,
    lock: lockOf(lock),
    backends: new Backends(absolute, storageBackends, { readOnly, sync, ...(isTakeover && { isTakeover }) }),
  }
}

function lockOf(lock: NonNullable<RepoOptions['lock']>): RepoLock {
  if (lock === 'fs') return fsLock
  if (lock === 'memory') return memoryLock
  if (typeof lock?.lock === 'function' && typeof lock.locked === 'function') return lock
  throw new InvalidParametersError(
    `The option lock is 'fs', 'memory' or { lock, locked }, not ${quote(lock)}.`,
  )
}
