import { uptime } from 'node:os'
import { parseJson } from '@stowage/datastore-core/internal'
import { asciiText } from '../files/ascii-text.js'

export const CACHE_FILE = 'diskUsage.cache'

/** go-ds-flatfs's words for how the figures began. Every write since is accounted for exactly. */
export type Accuracy = 'initial-exact' | 'initial-approximate' | 'initial-timed-out' | 'unknown'

export interface Usage {
  /** The apparent size of all files and folders, as go-ds-flatfs measures it. */
  bytes: number
  /** The number of keys. */
  objects: number
  /** `initial-timed-out` and `initial-approximate` mark estimates; `unknown` marks a size that a user gave. */
  accuracy: Accuracy
}

export interface CachedUsage extends Omit<Usage, 'objects'> {
  /** Go ignores this field and drops it when it saves, so its absence shows that Kubo has been here. */
  objects?: number
  /** When the machine had booted, if the figures include writes that a power cut could have undone. */
  unflushedBoot?: number
  /** When the first of those writes began, in seconds since 1970. */
  unflushedSince?: number
  /** Kubo saved the size, perhaps taking it over from a Kubo that was killed. */
  savedByKubo?: boolean
  /** The file held a plain integer. */
  typedByUser?: boolean
}

const ACCURACIES = ['initial-exact', 'initial-approximate', 'initial-timed-out']
/** Covers the rounding of uptime. A stepped clock looks like a reboot, which only costs a recount. */
const BOOT_TOLERANCE_SECONDS = 3

const isCount = (value: unknown): value is number => Number.isSafeInteger(value) && (value as number) >= 0

export function bootTime(): number {
  return Math.round(Date.now() / 1000 - uptime())
}

export function isThisBoot(time: number): boolean {
  return Math.abs(time - bootTime()) <= BOOT_TOLERANCE_SECONDS
}

/** `undefined` for a damaged file. As in Go, a size of zero counts as damage. */
export function parseCache(file: Uint8Array): CachedUsage | undefined {
  let parsed: unknown
  try {
    parsed = parseJson(asciiText(file), 'diskUsage.cache')
  } catch {
    return undefined
  }
  if (isCount(parsed))
    return parsed > 0 ? { bytes: parsed, accuracy: 'unknown', typedByUser: true } : undefined

  const { diskUsage, accuracy, objects, unflushedBoot, unflushedSince } = (parsed ?? {}) as Record<
    string,
    unknown
  >
  if (!isCount(diskUsage) || diskUsage === 0) return undefined
  return {
    bytes: diskUsage,
    accuracy: ACCURACIES.includes(accuracy as string) ? (accuracy as Accuracy) : 'unknown',
    objects: isCount(objects) ? objects : undefined,
    unflushedBoot: unflushedBoot === undefined ? undefined : Number(unflushedBoot),
    unflushedSince: isCount(unflushedSince) ? unflushedSince : undefined,
  }
}

export function formatCache({
  bytes,
  accuracy,
  objects,
  unflushedBoot,
  unflushedSince,
}: CachedUsage): Uint8Array {
  return Buffer.from(
    `${JSON.stringify({ diskUsage: bytes, accuracy, objects, unflushedBoot, unflushedSince })}\n`,
  )
}
