// The suite brings its own assertions so that it needs no assertion library and runs in browsers.

const MAX_SHOWN_LENGTH = 300
const SHOWN_BYTES = 64

class ConformanceError extends Error {
  override readonly name = 'ConformanceError'
}

export function check(condition: unknown, expectation: string): asserts condition {
  if (!condition) throw new ConformanceError(`Expected that ${expectation}.`)
}

/** Compares plain data, keys and bytes by content. */
export function same(actual: unknown, expected: unknown, what: string): void {
  if (actual instanceof Uint8Array && expected instanceof Uint8Array) sameBytes(actual, expected, what)
  else samePrint(actual, expected, what)
}

/** Prints only the place of the difference, since a value may have many megabytes. */
function sameBytes(actual: Uint8Array, expected: Uint8Array, what: string): void {
  let at = 0
  while (at < expected.length && actual[at] === expected[at]) at++
  if (at === expected.length && at === actual.length) return
  const where =
    actual.length === expected.length
      ? `byte ${at} is ${actual[at]}, not ${expected[at]}`
      : `it has ${actual.length} bytes, not ${expected.length}`
  const from = Math.max(0, at - SHOWN_BYTES / 2)
  const excerpt = (bytes: Uint8Array): string =>
    `${from > 0 ? '…' : ''}${print(bytes.subarray(from, from + SHOWN_BYTES))}${bytes.length > from + SHOWN_BYTES ? '…' : ''}`
  throw new ConformanceError(
    `Wrong ${what}: ${where}.\nexpected: ${excerpt(expected)}\nreceived: ${excerpt(actual)}`,
  )
}

function samePrint(actual: unknown, expected: unknown, what: string): void {
  const got = print(actual)
  const wanted = print(expected)
  if (got === wanted) return
  let differsAt = 0
  while (got[differsAt] === wanted[differsAt]) differsAt++
  const from = Math.max(0, differsAt - MAX_SHOWN_LENGTH / 2)
  const excerpt = (text: string): string =>
    `${from > 0 ? '…' : ''}${text.slice(from, from + MAX_SHOWN_LENGTH)}${text.length > from + MAX_SHOWN_LENGTH ? '…' : ''}`
  throw new ConformanceError(`Wrong ${what}.\nexpected: ${excerpt(wanted)}\nreceived: ${excerpt(got)}`)
}

export function print(data: unknown): string {
  if (Array.isArray(data)) return `[${data.map(print).join(', ')}]`
  if (ArrayBuffer.isView(data)) return `bytes(${printBytes(data as Uint8Array)})`
  if (typeof data === 'function') return 'keyOrder' in data ? `${data.keyOrder} by key` : 'a function'
  if (typeof data !== 'object' || data === null) return JSON.stringify(data) ?? 'undefined'
  if ('uint8Array' in data && typeof data.uint8Array === 'function') {
    return `Key(${printBytes(data.uint8Array())})`
  }
  const fields = Object.entries(data).flatMap(([name, value]) =>
    value === undefined ? [] : `${name}: ${print(value)}`,
  )
  return `{ ${fields.sort().join(', ')} }`
}

const PRINTED_BYTES = Array.from({ length: 256 }, (_, byte) => {
  const character = String.fromCharCode(byte)
  const isPlain = byte > 31 && byte < 127 && !'\\()'.includes(character)
  return isPlain ? character : `\\x${byte.toString(16).padStart(2, '0')}`
})

function printBytes(bytes: Uint8Array): string {
  let text = ''
  for (const byte of bytes) text += PRINTED_BYTES[byte]
  return text
}

type CodedError = Error & { code?: unknown }

/** The error that a call must end with, and its code if one is given. */
export async function failure(call: () => unknown, what: string, code?: string): Promise<CodedError> {
  try {
    await call()
  } catch (thrown) {
    const error = thrown as CodedError
    if (code === undefined || error?.code === code) return error
    throw new ConformanceError(`Expected ${what} to fail with ${code}, not with ${error?.code} (${error}).`, {
      cause: error,
    })
  }
  throw new ConformanceError(`Expected ${what} to fail${code ? ` with ${code}` : ''}, but it succeeded.`)
}

// A store that leaves its limits to the storage beneath reports them as a failed put or delete.
const REFUSAL = /^ERR_((LIMIT|QUOTA)_EXCEEDED|INVALID_(KEY|VALUE|PARAMETERS)|(PUT|DELETE)_FAILED)$/

/** Whether a write that may be past a limit of the store was accepted. Any error but a refusal is passed on. */
export async function isAccepted(write: () => unknown): Promise<boolean> {
  try {
    await write()
    return true
  } catch (error) {
    if (REFUSAL.test(String((error as CodedError)?.code))) return false
    throw error
  }
}

/** Fails instead of hanging. */
export async function promptly<T>(work: PromiseLike<T>, what: string, limit = 10_000): Promise<T> {
  let timer: ReturnType<typeof setTimeout> | undefined
  const late = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new ConformanceError(`${what} did not end within ${limit} ms.`)), limit)
  })
  try {
    return await Promise.race([work, late])
  } finally {
    clearTimeout(timer)
  }
}
