import { LimitExceededError } from '@stowage/interface-datastore'

/** Of lists and objects in JSON and TOML. Code that copies or prints a value takes a call for each level. */
export const MAX_NESTING = 1000
export const TOO_DEEP = `is nested more than ${MAX_NESTING} levels deep`

/** Like `JSON.parse`, for text from a file, a store or a peer. `what` begins the message about the limit. */
export function parseJson(text: string, what: string): ReturnType<typeof JSON.parse> {
  if (isTooDeep(text)) throw new LimitExceededError(`${what} ${TOO_DEEP}.`)
  return JSON.parse(text)
}

export function isTooDeep(text: string): boolean {
  if (text.length <= MAX_NESTING) return false
  for (const { depth } of punctuationOf(text)) if (depth > MAX_NESTING) return true
  return false
}

/** The names of a valid JSON object with the texts of their values, in order, also where a name comes twice. */
export function* membersOf(text: string): Generator<[name: string, valueText: string]> {
  let start = 0
  let name: string | undefined
  for (const { at, depth } of punctuationOf(text)) {
    if (depth !== 1) continue
    if (name !== undefined) yield [name, text.slice(start, at)]
    name = text[at] === ':' ? JSON.parse(text.slice(start, at)) : undefined
    start = at + 1
  }
}

/** The brackets, commas and colons outside strings. A bracket has the depth of what it encloses. */
function* punctuationOf(text: string): Generator<{ at: number; depth: number }> {
  let depth = 0
  for (let at = 0; at < text.length; at++) {
    const character = text[at]
    if (character === '{' || character === '[') yield { at, depth: ++depth }
    else if (character === '}' || character === ']') yield { at, depth: depth-- }
    else if (character === ',' || character === ':') yield { at, depth }
    else if (character === '"')
      for (at++; at < text.length && text[at] !== '"'; at++) if (text[at] === '\\') at++
  }
}
