// What Stowage's own packages share. It is not public, and may change in any release.
export type { FastifyReply, FastifyRequest } from 'fastify'
export type { Registry } from 'prom-client'
export {
  type Access,
  accessBy,
  checkSecret,
  isSameSecret,
  localAccess,
  refuseWebPages,
  tokenIn,
  wrongToken,
} from './access.js'
export { type Address, addressOf, isLoopback, isWildcard, multiaddrOf } from './address.js'
export { bytesIn, linesIn } from './bodies.js'
export { CleanupStack } from './cleanup-stack.js'
export {
  errorIn,
  HttpClient,
  itemsIn,
  jsonIn,
  type Query,
  type RequestOptions,
  serverUrl,
  withQuery,
} from './client.js'
export { badRequest, clientMessage, type Failure, HttpError } from './failures.js'
export { HEALTH_TIMEOUT, Listener } from './listener.js'
export { addCounter, addGauge, addMetrics } from './metrics.js'
export { multipartOf, type Upload, uploadsIn } from './multipart.js'
export { bytesOf, integerOf, Parameters, pathPart, pathText, timeOf } from './parameters.js'
export { startServer } from './server.js'
export { asLines, UPLOAD_IDLE_TIMEOUT, uploadIn } from './streams.js'
export { checkAuthority, checkTls, isCertifiedFor, readAuthority, readTls, type Tls, tlsIn } from './tls.js'
export { TomlTable } from './toml-table.js'
