// The suite brings its own assertions so that it needs no assertion library and runs in browsers.

const MAX_SHOWN_LENGTH = 300

class ConformanceError extends Error {
  override readonly name = 'ConformanceError'
}

export function check(condition: unknown, expectation: string): asserts condition {
  if (!condition) throw new ConformanceError(`Expected that ${expectation}.`)
}

/** Compares plain data, keys and bytes by content. */
export function same(actual: unknown, expected: unknown, what: string): void {
  const got = print(actual)
  const wanted = print(expected)
  if (got === wanted) return
  let differsAt = 0
  while (got[differsAt] === wanted[differsAt]) differsAt++
  const from = Math.max(0, differsAt - MAX_SHOWN_LENGTH / 2)
  const excerpt = (text: string): string =>
    `${from > 0 ? '…' : ''}${text.slice(from, from + MAX_SHOWN_LENGTH)}${text.length > from + MAX_SHOWN_LENGTH ? '…' : ''}`
  const where =
    actual instanceof Uint8Array && expected instanceof Uint8Array ? whereBytesDiffer(actual, expected) : ''
  throw new ConformanceError(
    `Wrong ${what}${where}.\nexpected: ${excerpt(wanted)}\nreceived: ${excerpt(got)}`,
  )
}

function whereBytesDiffer(actual: Uint8Array, expected: Uint8Array): string {
  const at = expected.findIndex((byte, at) => byte !== actual[at])
  return actual.length === expected.length
    ? `: byte ${at} is ${actual[at]}, not ${expected[at]}`
    : `: it has ${actual.length} bytes, not ${expected.length}`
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
