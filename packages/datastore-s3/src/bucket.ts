import {
  DeleteObjectCommand,
  DeleteObjectsCommand,
  GetObjectCommand,
  HeadObjectCommand,
  ListObjectsV2Command,
  PutObjectCommand,
  type S3Client,
} from '@aws-sdk/client-s3'
import { nameOf, unlessAborted, withLinkedSignal } from '@stowage/datastore-core/internal'
import { type AbortOptions, OpenFailedError } from '@stowage/interface-datastore'
import pLimit, { type LimitFunction } from 'p-limit'

export const MAX_OBJECTS_PER_REQUEST = 1000
/** Milliseconds for which a check that the bucket exists is reused. */
const CHECK_LIFETIME = 5000

/** How Amazon's SDK knows a directory bucket, and an access point of one. */
const DIRECTORY_BUCKET = /--xa?-s3$/

/** SeaweedFS answers a GET of a folder with no bytes and this tag. A value's tag is a hash, even if it is empty. */
const FOLDER_ETAG = '""'

export interface StoredObject {
  name: string
  size: number
}

export interface BucketSettings {
  root: string
  concurrency: number
  forbiddenMeansAbsent: boolean
}

export const statusOf = (error: unknown): number | undefined =>
  (error as { $metadata?: { httpStatusCode?: number } })?.$metadata?.httpStatusCode
/** A reply to HEAD has no body, and so no code that the SDK could name. */
const isDenied = (error: unknown): boolean =>
  statusOf(error) === 403 && /^(AccessDenied|Forbidden|Unknown|403)/.test(nameOf(error))

/** One bucket's requests, with a bounded number in flight. `undefined` is the answer for a missing object only. */
export class Bucket {
  readonly #client: S3Client
  readonly #name: string
  readonly #settings: BucketSettings
  readonly #limit: LimitFunction
  #lastCheck: { until: number; check: Promise<unknown> } | undefined
  /** The header `Server` of the last answer to a listing. */
  #server: string | undefined

  constructor(client: S3Client, name: string, settings: BucketSettings) {
    this.#client = client
    this.#name = name
    this.#settings = settings
    this.#limit = pLimit(settings.concurrency)
  }

  /**
   * Rejects if the bucket does not exist or the credentials are wrong. Resolves to up to `count` objects, or to none for a
   * role that may not list them.
   */
  check(count = 1): Promise<StoredObject[]> {
    const check = this.list(this.#settings.root, count, undefined, {}).then(
      ({ objects }) => objects,
      (cause) => {
        if (isDenied(cause)) return []
        this.#lastCheck = undefined
        throw cause
      },
    )
    this.#lastCheck = { until: performance.now() + CHECK_LIFETIME, check }
    return check
  }

  /** What the server calls itself. Before the first listing, it costs one. `undefined` if that gets no answer. */
  async server(): Promise<string | undefined> {
    if (this.#server === undefined) await Promise.allSettled([this.#recentCheck()])
    return this.#server
  }

  async get(Key: string, options: AbortOptions): Promise<Uint8Array | undefined> {
    const found = await this.#unlessMissing(options, async (abort) => {
      const { Body, ContentLength, ETag } = await this.#client.send(
        new GetObjectCommand({ Bucket: this.#name, Key }),
        abort,
      )
      // A copy, since the SDK's result may be a part of a shared buffer.
      const bytes = new Uint8Array((await Body?.transformToByteArray()) ?? [])
      if (bytes.length === (ContentLength ?? bytes.length)) return { bytes, ETag }
      throw new Error(`only ${bytes.length} of its ${ContentLength} bytes arrived`)
    })
    // An empty file that came by another way than S3 may have no hash either. HEAD finds a file, and no folder.
    const mayBeFolder = found?.ETag === FOLDER_ETAG && found.bytes.length === 0
    return mayBeFolder && (await this.size(Key, options)) === undefined ? undefined : found?.bytes
  }

  /** `undefined` for a role that may not ask. */
  async exists(Key: string): Promise<boolean | undefined> {
    try {
      await this.#read({}, () => this.#client.send(new HeadObjectCommand({ Bucket: this.#name, Key })))
      return true
    } catch (error) {
      if (isDenied(error)) return undefined
      if (statusOf(error) === 404) return false
      throw error
    }
  }

  size(Key: string, options: AbortOptions): Promise<number | undefined> {
    return this.#unlessMissing(options, async (abort) => {
      const { ContentLength } = await this.#client.send(
        new HeadObjectCommand({ Bucket: this.#name, Key }),
        abort,
      )
      if (ContentLength === undefined) throw new Error('S3 gave no length')
      return ContentLength
    })
  }

  async put(Key: string, Body: Uint8Array, { signal }: AbortOptions): Promise<void> {
    const command = unlessAborted(new PutObjectCommand({ Bucket: this.#name, Key, Body }), signal)
    await this.#limited(signal, () => this.#client.send(command))
  }

  async delete(Key: string, { signal }: AbortOptions): Promise<void> {
    const command = unlessAborted(new DeleteObjectCommand({ Bucket: this.#name, Key }), signal)
    await this.#limited(signal, () => this.#client.send(command))
  }

  /** Resolves to the objects that S3 would not delete, with its reasons. */
  async deleteMany(names: string[], options: AbortOptions): Promise<Map<string, Error>> {
    const command = new DeleteObjectsCommand({
      Bucket: this.#name,
      Delete: { Quiet: true, Objects: names.map((Key) => ({ Key })) },
    })
    const { Errors = [] } = await this.#limited(options.signal, () =>
      this.#client.send(unlessAborted(command, options.signal)),
    )
    const failures = Errors.filter(({ Code }) => Code !== 'NoSuchKey')
    return new Map(
      failures.map(({ Key = '', Code, Message }) => [
        Key,
        Object.assign(new Error(`${Code}: ${Message}`), { name: Code }),
      ]),
    )
  }

  /** A directory bucket lists only whole folders, and so also gives names that do not begin with `start`. */
  async list(
    start: string,
    MaxKeys: number,
    ContinuationToken: string | undefined,
    options: AbortOptions,
  ): Promise<{ objects: StoredObject[]; next: string | undefined }> {
    const Prefix = DIRECTORY_BUCKET.test(this.#name) ? start.slice(0, start.lastIndexOf('/') + 1) : start
    const command = new ListObjectsV2Command({ Bucket: this.#name, Prefix, MaxKeys, ContinuationToken })
    // The SDK's result has no headers. At this step, a refusal passes too.
    command.middlewareStack.add(
      (next) => async (request) => {
        const result = await next(request)
        this.#server = (result.response as { headers?: { server?: string } })?.headers?.server ?? ''
        return result
      },
      { step: 'deserialize', priority: 'low' },
    )
    const page = await this.#read(options, (abort) => this.#client.send(command, abort))
    // The SDK reads any XML as an empty listing. A server that ignores the bucket in the host's name sends its list of buckets.
    if ((page.Name ?? page.IsTruncated ?? page.Contents) === undefined) {
      throw new Error(
        "the server's answer is no listing of a bucket. Check the client's endpoint, and whether it needs forcePathStyle",
      )
    }
    if (page.IsTruncated && !page.NextContinuationToken)
      throw new Error('S3 cut a listing short without a way to go on')
    const objects = (page.Contents ?? []).map(({ Key = '', Size = 0 }) => ({ name: Key, size: Size }))
    return { objects, next: page.IsTruncated ? page.NextContinuationToken : undefined }
  }

  async #unlessMissing<T>(
    options: AbortOptions,
    read: (abort: { abortSignal?: AbortSignal }) => Promise<T>,
  ): Promise<T | undefined> {
    try {
      return await this.#read(options, read)
    } catch (error) {
      if (nameOf(error) === 'NoSuchKey') return undefined
      if (isDenied(error) && !this.#settings.forbiddenMeansAbsent) {
        throw new Error(
          'S3 answered 403, as it also does for a missing object if the role lacks s3:ListBucket',
          { cause: error },
        )
      }
      if (!isDenied(error) && (statusOf(error) !== 404 || nameOf(error) === 'NoSuchBucket')) throw error
      // A bare 404 is also the answer for a missing bucket, and a bare 403 for wrong credentials.
      await this.#recentCheck()
      return undefined
    }
  }

  #recentCheck(): Promise<unknown> {
    const last = this.#lastCheck
    return last !== undefined && performance.now() < last.until ? last.check : this.check()
  }

  #read<T>({ signal }: AbortOptions, send: (abort: { abortSignal?: AbortSignal }) => Promise<T>): Promise<T> {
    return this.#limited(signal, () => withLinkedSignal([signal], (abortSignal) => send({ abortSignal })))
  }

  #limited<T>(signal: AbortSignal | undefined, send: () => Promise<T>): Promise<T> {
    return this.#limit(() => {
      signal?.throwIfAborted()
      return send()
    })
  }
}

/** The SDK's error for an answer that is not XML, or has no error code. */
const isForeignAnswer = (error: unknown): boolean =>
  /^(Unknown|NotFound)$/.test(nameOf(error)) || '$responseBodyText' in Object(error)

export function explainOpen(error: unknown, bucket: string): unknown {
  if (isForeignAnswer(error)) {
    return new OpenFailedError(
      `Cannot open the S3 bucket ${JSON.stringify(bucket)}: the server answered ${statusOf(error)}, but not as S3 does. Check the client's endpoint.`,
      { cause: error },
    )
  }
  if (nameOf(error) !== 'NoSuchBucket') return error
  return new OpenFailedError(
    `There is no S3 bucket ${JSON.stringify(bucket)}. Check the name and the client's endpoint, or make it.`,
    { cause: error },
  )
}
