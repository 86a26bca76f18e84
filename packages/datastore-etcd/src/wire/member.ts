import { isIP } from 'node:net'
import { checkServerIdentity, type SecureContext } from 'node:tls'
import {
  type ChannelCredentials,
  Client,
  type ClientDuplexStream,
  type ClientOptions,
  connectivityState,
  credentials,
  Metadata,
  status,
} from '@grpc/grpc-js'
import { onAbort } from '@stowage/datastore-core/internal'
import { reasonOf, Unreachable } from './failures.js'
import { type Method, RANGE } from './messages.js'

const CHANNEL_OPTIONS = {
  // If gRPC retried by itself, a write could be applied twice.
  'grpc.enable_retries': 0,
  'grpc.enable_http_proxy': 0,
  'grpc.service_config_disable_resolution': 1,
  'grpc.use_local_subchannel_pool': 1,
  'grpc.enable_channelz': 0,
  'grpc.initial_reconnect_backoff_ms': 100,
  'grpc.max_reconnect_backoff_ms': 1000,
  // Ends a watch on a connection that has gone silent. etcd allows a ping every 5 s.
  'grpc.keepalive_time_ms': 10_000,
  'grpc.keepalive_timeout_ms': 5000,
  // A read of 128 keys, each with the largest value.
  'grpc.max_receive_message_length': 200 * 2 ** 20,
  'grpc-node.max_session_memory': Number.MAX_SAFE_INTEGER,
}

/** The connection to one member of the cluster, made when it is needed. */
export class Member {
  readonly #address: string
  readonly #credentials: ChannelCredentials
  readonly #options: ClientOptions
  #made: Client | undefined
  #connecting: Promise<void> | undefined

  constructor(address: string, secureContext: SecureContext | undefined) {
    this.#address = address
    const host = address.replace(/^\[|\]?:\d+$/g, '')
    this.#credentials = secureContext
      ? credentials.createFromSecureContext(secureContext, {
          checkServerIdentity: (_, certificate) => checkServerIdentity(host, certificate),
        })
      : credentials.createInsecure()
    // gRPC would send an IP address as the server's name, which TLS forbids and Node warns of.
    const needsName = secureContext !== undefined && isIP(host) !== 0
    this.#options = {
      ...CHANNEL_OPTIONS,
      ...(needsName && { 'grpc.ssl_target_name_override': 'etcd.invalid' }),
    }
  }

  get #client(): Client {
    this.#made ??= new Client(`dns:${this.#address}`, this.#credentials, this.#options)
    return this.#made
  }

  get isConnected(): boolean {
    return this.#made?.getChannel().getConnectivityState(false) === connectivityState.READY
  }

  /** Calls that are under way go on. */
  disconnect(): void {
    this.#made?.close()
    this.#made = undefined
  }

  /** Rejects with `Unreachable`. It asks for the empty key, which any member refuses at once. */
  connect(deadline: number): Promise<void> {
    this.#connecting ??= this.call(RANGE, { key: new Uint8Array() }, new Metadata(), deadline)
      .then(
        () => {},
        (cause) => {
          if (cause.code === status.INVALID_ARGUMENT) return
          throw new Unreachable(`${this.#address} cannot be reached (${reasonOf(cause)})`, { cause })
        },
      )
      .finally(() => {
        this.#connecting = undefined
      })
    return this.#connecting
  }

  call<Request, Response>(
    method: Method<Request, Response>,
    request: Request,
    metadata: Metadata,
    deadline: number,
    signal?: AbortSignal,
  ): Promise<Response> {
    const client = this.#client
    return new Promise((resolve, reject) => {
      let unsubscribe: (() => void) | undefined
      const end = (error: { code?: status } | null, response?: Response): void => {
        unsubscribe?.()
        // A connection that has left one request unanswered is probably dead, so the next call makes a new one.
        if (error?.code === status.DEADLINE_EXCEEDED && this.#made === client) this.disconnect()
        if (error) reject(error)
        else resolve(response as Response)
      }
      const { path, encode, decode } = method
      const call = method.isStream
        ? client
            .makeServerStreamRequest(path, encode, decode, request, metadata, { deadline })
            .on('data', (response) => end(null, response))
            .on('error', end)
        : client.makeUnaryRequest(path, encode, decode, request, metadata, { deadline }, end)
      if (signal !== undefined) unsubscribe = onAbort(signal, () => call.cancel())
    })
  }

  stream<Request, Response>(
    { path, encode, decode }: Method<Request, Response>,
    metadata: Metadata,
  ): ClientDuplexStream<Request, Response> {
    return this.#client.makeBidiStreamRequest(path, encode, decode, metadata)
  }
}
