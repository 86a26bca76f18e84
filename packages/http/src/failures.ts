import { codeOf, messageOf, type RemedyWords } from '@stowage/datastore-core/internal'

/** An error that sets the status of its answer. */
export class HttpError extends Error {
  readonly status: number
  readonly code: string

  constructor(status: number, code: string, message: string) {
    super(message)
    this.status = status
    this.code = code
  }
}

export const badRequest = (message: string): HttpError =>
  new HttpError(400, 'ERR_INVALID_PARAMETERS', message)

export const shuttingDown = (): HttpError =>
  new HttpError(503, 'ERR_NOT_OPEN', 'The server is shutting down. Try again.')

const STATUSES: Array<[status: number, codes: RegExp]> = [
  [400, /^ERR_(INVALID_|NOT_SUPPORTED|READ_ONLY|PATH_CONFLICT|WRONG_TYPE|DAMAGED_BLOCK)/],
  [404, /^ERR_NOT_FOUND$/],
  [409, /^ERR_(LOCK_EXISTS|STALE_TOKEN|CONFLICT)$/],
  [410, /^ERR_COMPACTED$/],
  [413, /^ERR_LIMIT_EXCEEDED$/],
  [503, /^ERR_(\w+_FAILED|NOT_OPEN|ABORTED)$/],
  [504, /^ERR_UNKNOWN_OUTCOME$/],
  [507, /^ERR_QUOTA_EXCEEDED$/],
]

/** A client can make none of the libraries' calls, so the other remedies are left out. */
const REMEDY_WORDS: Partial<RemedyWords> = {
  confirmPins: 'To go on with this datastore, run stowage pin confirm on the server.',
  verify: 'On the server, stowage verify lists all damage.',
  correctOption: ({ text }) => text,
}

export const clientMessage = (error: unknown): string => messageOf(error, REMEDY_WORDS)

export interface Failure {
  status: number
  code: string
  message: string
}

export function failureOf(error: unknown): Failure {
  const { statusCode = 500 } = error as { statusCode?: number }
  const message = clientMessage(error)
  const code = codeOf(error)
  if (error instanceof HttpError) return { status: error.status, code, message }
  const status = STATUSES.find(([, codes]) => codes.test(code))?.[0] ?? statusCode
  if (code.startsWith('ERR_')) return { status, code, message }
  return { status, code: status < 500 ? 'ERR_INVALID_PARAMETERS' : 'ERR_OPERATION_FAILED', message }
}
