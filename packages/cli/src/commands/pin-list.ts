// Reads what `pin export` prints, or what `ipfs pin ls` does.
import type { Readable } from 'node:stream'
import { isTagProxy } from '@stowage/dag/internal'
import { beginsWithRealDay, parseJson, quote } from '@stowage/datastore-core/internal'
import type { CID } from '@stowage/repo'
import { Failure } from '../failures.js'
import { asUtf8, parseCid } from '../input.js'
import { commandMessage } from '../remedies.js'

const TYPES = ['recursive', 'direct', 'tag'] as const

/** The repo checks the name, the metadata and `partial`. */
export interface ListedRoot {
  line: number
  cid: CID
  type: (typeof TYPES)[number]
  name?: string | undefined
  metadata?: object | undefined
  expiresAt?: Date | undefined
  partial?: boolean | undefined
  /** Whether it is a tag's proxy pin in a list from Kubo. As an ordinary pin, it would outlive its tag. */
  isProxy: boolean
}

export const hasExpired = ({ expiresAt }: ListedRoot): boolean => Number(expiresAt ?? Infinity) <= Date.now()

export function badLine(line: number, error: unknown): Failure {
  const sentence = commandMessage(error).replace(/[^.?]$/, '$&.')
  return new Failure(`Line ${line} cannot be imported. ${sentence} Nothing has been changed.`)
}

export async function readRoots(input: Readable): Promise<ListedRoot[]> {
  const roots: ListedRoot[] = []
  let line = 0
  for await (const text of linesOf(asUtf8(input))) {
    line++
    try {
      const fields = fieldsIn(text.trim())
      if (fields === undefined) continue
      const root = rootOf(fields)
      // `pin export` prints no proxy pins, so such a CID in JSON is an ordinary pin.
      roots.push({ line, ...root, isProxy: !isJson(text) && isTagProxy(root.cid) })
    } catch (error) {
      throw badLine(line, error)
    }
  }
  return roots
}

async function* linesOf(pieces: AsyncIterable<string>): AsyncGenerator<string> {
  let rest = ''
  for await (const piece of pieces) {
    const lines = piece.split('\n')
    lines[0] = rest + lines[0]
    rest = lines.pop() as string
    yield* lines
  }
  yield rest
}

const isJson = (text: string): boolean => text.trimStart().startsWith('{')

/** `undefined` for an empty line, and for an indirect pin, which another line's pin brings with it. */
function fieldsIn(text: string): Record<string, unknown> | undefined {
  if (isJson(text)) return parseJson(text, 'It') as Record<string, unknown>
  const [cid, type, ...rest] = text.split(/\s+/)
  if (text === '' || type === 'indirect') return undefined
  if (rest.length > 0) throw new Error('A line is JSON, or a CID with at most its type after it.')
  return { cid, type }
}

function rootOf({
  cid,
  type = 'recursive',
  expiresAt,
  ...details
}: Record<string, unknown>): Omit<ListedRoot, 'line' | 'isProxy'> {
  const known = type === 'tag' ? ['name', 'metadata', 'partial'] : ['name', 'metadata']
  const unknown = Object.keys(details).find((field) => !known.includes(field))
  if (!TYPES.includes(type as ListedRoot['type']))
    throw new Error(`Its type is ${quote(type)}, not ${TYPES.join(', ')}.`)
  if (unknown !== undefined) throw new Error(`It has the unknown field ${quote(unknown)}.`)
  if (typeof cid !== 'string') throw new Error('It has no CID as text.')
  const end = typeof expiresAt === 'string' && beginsWithRealDay(expiresAt) ? new Date(expiresAt) : undefined
  if (expiresAt !== undefined && Number.isNaN(Number(end)))
    throw new Error(`Its expiry is ${quote(expiresAt)}, not a date such as 2030-01-31T12:00Z.`)
  return { ...details, cid: parseCid(cid), type: type as ListedRoot['type'], expiresAt: end }
}
