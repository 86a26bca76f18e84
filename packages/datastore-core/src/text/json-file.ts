import { encodingOf } from './encoding.js'
import { isTooDeep, TOO_DEEP } from './json.js'
import { printable } from './printable.js'

/** Reads a JSON object as an editor has saved it. `damaged` gets the end of a sentence that names the problem. */
export function parseJsonFile(
  bytes: Uint8Array,
  damaged: (problem: string) => Error,
): { value: Record<string, unknown>; text: string } {
  let text: string
  try {
    text = new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes)
  } catch {
    throw damaged('is not UTF-8 or UTF-16 text (was it saved in a legacy code page?)')
  }
  if (text.trim() === '') throw damaged('is empty')
  if (isTooDeep(text)) throw damaged(TOO_DEEP)

  let value: unknown
  try {
    value = JSON.parse(text)
  } catch (error) {
    // Not passed on as `cause`: the parser quotes the text around the fault, which may be the private key.
    throw damaged(`is not valid JSON: ${describeFault((error as Error).message, text)}`)
  }
  if (typeof value !== 'object' || value === null || Array.isArray(value))
    throw damaged('does not hold a JSON object')
  return { value: value as Record<string, unknown>, text }
}

function describeFault(message: string, text: string): string {
  const problem = printable(message.replace(/( in JSON)? at position .*|, (\.\.\.)?".*/s, ''))
  const before = text.slice(0, faultPosition(text)).split('\n')
  return `${problem} at line ${before.length}, column ${(before.at(-1)?.length ?? 0) + 1}`
}

/** The length of the longest start of the text that could still go on as JSON. Not every message gives it. */
function faultPosition(text: string): number {
  const couldGoOn = (length: number): boolean => {
    try {
      JSON.parse(text.slice(0, length))
      return true
    } catch (error) {
      const { message } = error as Error
      return message.startsWith('Unexpected end') || Number(/ at position (\d+)/.exec(message)?.[1]) >= length
    }
  }
  let low = 0
  for (let high = text.length; low < high; ) {
    const middle = Math.ceil((low + high) / 2)
    if (couldGoOn(middle)) low = middle
    else high = middle - 1
  }
  return low
}
