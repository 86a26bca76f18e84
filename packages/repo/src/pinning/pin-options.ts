import { checkOptions, kindOf, quote, wrongOption } from '@stowage/datastore-core/internal'
import { type AbortOptions, InvalidParametersError } from '@stowage/interface-datastore'
import { isRecord, jsonCopy } from '../config/json.js'
import { EXPIRY_FIELD, hasExpired, type PinDetails, type RootPin } from '../pins/pin-format.js'
import type { Hold } from '../retention/hold.js'

/** Kubo's limit. */
const MAX_NAME_BYTES = 255
const MAX_METADATA_BYTES = 64 * 1024

export interface PinOptions extends Omit<PinDetails, 'metadata'>, AbortOptions {
  /** Anything that JSON can hold. */
  metadata?: object | undefined
  /** With `false`, the pin keeps the one block and not what it links to. The default is `true`. */
  recursive?: boolean | undefined
  /** The hold that the DAG was put with. Blocks that it has seen to have no links are then not read again. */
  hold?: Hold | undefined
}

/** What a CID is to be pinned as. */
export type Wanted = Omit<RootPin, 'cid'>

const byteLength = (text: string): number => new TextEncoder().encode(text).length

/** The pin that a call asks for, with copies of its details. */
export function wantedPin(options: PinOptions): Wanted {
  checkOptions('the options of pins.add', options, {
    recursive: 'boolean',
    name: 'string',
    metadata: 'any',
    expiresAt: 'any',
    hold: 'any',
    signal: 'any',
  })
  const { recursive = true, name } = options
  return {
    type: recursive ? 'recursive' : 'direct',
    ...(name !== undefined && { name: checkedName(name) }),
    ...checkedDetails('pin', options),
  }
}

export function checkedDetails(
  owner: 'pin' | 'tag',
  { metadata, expiresAt }: Pick<PinOptions, 'metadata' | 'expiresAt'>,
): { metadata?: Record<string, unknown>; expiresAt?: Date } {
  return {
    ...(metadata !== undefined && { metadata: checkedMetadata(owner, metadata) }),
    ...(expiresAt !== undefined && { expiresAt: checkedExpiry(expiresAt) }),
  }
}

function checkedName(name: string): string {
  if (byteLength(name) <= MAX_NAME_BYTES && !/\p{Surrogate}/u.test(name)) return name
  throw new InvalidParametersError(
    `A pin's name is text of at most ${MAX_NAME_BYTES} bytes, not ${quote(name)}.`,
  )
}

function checkedMetadata(owner: string, metadata: unknown): Record<string, unknown> {
  const copy = isRecord(metadata) ? jsonCopy(metadata, `a ${owner}'s metadata`) : undefined
  if (!isRecord(copy))
    throw new InvalidParametersError(`A ${owner}'s metadata is an object, not ${kindOf(metadata)}.`)
  if (Object.hasOwn(copy, EXPIRY_FIELD))
    throw new InvalidParametersError(
      `The metadata field ${EXPIRY_FIELD} is reserved. Use the option expiresAt.`,
    )
  const bytes = byteLength(JSON.stringify(copy))
  if (bytes <= MAX_METADATA_BYTES) return copy
  throw new InvalidParametersError(
    `A ${owner}'s metadata may take ${MAX_METADATA_BYTES} bytes as JSON, not ${bytes}. Store it in a block.`,
  )
}

function checkedExpiry(expiresAt: Date): Date {
  if (!(expiresAt instanceof Date) || Number.isNaN(expiresAt.getTime()))
    throw new InvalidParametersError(`expiresAt is a valid Date, not ${quote(expiresAt)}.`)
  if (hasExpired({ expiresAt }))
    throw wrongOption('expiresAt', `, ${expiresAt.toISOString()}, has passed. Give a time to come.`)
  return new Date(expiresAt)
}
