// The pin set as lines of text, for `export` and `import`.
import { onEach, parseJson, throwIfAborted } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'
import { withCustomersRequests } from '../customers/exported.js'
import type { Operations } from '../operations/operations.js'
import { keptByRequests, type Pin, type Replication } from '../state/pin.js'
import { type PinJson, pinIn, pinJson } from './shapes.js'

/** The pin set gathers concurrent changes into few transactions. */
const [MAX_PINS_AT_ONCE, MAX_CHARACTERS_AT_ONCE] = [1000, 4 * 2 ** 20]

export async function* exportPins(
  { parts: { pinSet } }: Operations,
  signal: AbortSignal,
): AsyncGenerator<PinJson> {
  for await (const pin of pinSet.list({ signal }))
    for await (const line of withCustomersRequests(pinSet, pin)) yield pinJson(line)
}

/** Each line is an exported pin, or only a CID. */
export async function importPins(
  { parts, pinning }: Operations,
  lines: AsyncIterable<string>,
  signal: AbortSignal,
): Promise<{ imported: number; expired: number }> {
  const counts = { imported: 0, expired: 0 }
  const group: Array<{ pin: Pin; isOnlyCid: boolean }> = []
  /** The leader ends a replaced request whose replacement it does not find, so these pins come last. */
  const replaced = new Map<string, Pin>()
  const restoreReplaced = async (cid: string): Promise<void> => {
    const pin = replaced.get(cid)
    if (pin === undefined) return
    replaced.delete(cid)
    for (const { replacedBy } of pin.requests) if (replacedBy) await restoreReplaced(replacedBy)
    await pinning.restore(pin)
  }
  let [number, characters] = [0, 0]
  const flush = async (): Promise<void> => {
    characters = 0
    await onEach(group.splice(0), ({ pin, isOnlyCid }) => pinning.restore(pin, isOnlyCid))
  }
  try {
    for await (const line of lines) {
      throwIfAborted(signal)
      number++
      const text = line.trim()
      if (text === '') continue
      const isOnlyCid = !/^[[{"]/.test(text)
      const listed = pinOn(
        isOnlyCid ? JSON.stringify({ cid: text }) : text,
        number,
        parts.settings.replication,
      )
      const pin = (listed.expiresAt ?? Infinity) > Date.now() ? listed : keptByRequests(listed)
      counts[pin === undefined ? 'expired' : 'imported']++
      const isReplaced = pin?.requests.some(({ replacedBy }) => replacedBy) && !replaced.has(pin.cid)
      if (pin !== undefined && isReplaced) replaced.set(pin.cid, pin)
      else if (pin !== undefined) group.push({ pin, isOnlyCid })
      characters += text.length
      if (group.length >= MAX_PINS_AT_ONCE || characters >= MAX_CHARACTERS_AT_ONCE) await flush()
    }
  } finally {
    await flush()
  }
  for (const cid of replaced.keys()) await restoreReplaced(cid)
  return counts
}

function pinOn(line: string, number: number, defaults: Replication): Pin {
  try {
    return pinIn(parseJson(line, 'A pin'), defaults)
  } catch (cause) {
    const problem = cause instanceof SyntaxError ? 'It is not one JSON object.' : (cause as Error).message
    throw new InvalidParametersError(
      `Line ${number} is not a pin, so the import has stopped. ${problem} Mend the line, and import the whole file again.`,
      { cause },
    )
  }
}
