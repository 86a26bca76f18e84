import type { S3Client } from '@aws-sdk/client-s3'
import { BaseDatastore, type Entry, type Scan, type Write } from '@stowage/datastore-core'
import { type AbortOptions, InvalidParametersError, type Key } from '@stowage/interface-datastore'
import pLimit from 'p-limit'
import { Bucket, explainOpen, MAX_OBJECTS_PER_REQUEST } from './bucket.js'
import { checkListable, FolderGuard } from './folder-guard.js'
import { ObjectNames } from './object-names.js'

/** How many objects `open` looks at, to see whether they have the store's naming. */
const SAMPLED_OBJECTS = 100

export interface S3Options {
  /** The folder of the bucket that the store keeps to, such as `ipfs/blocks`. The default is the whole bucket. */
  prefix?: string | undefined
  /** The most requests in flight. The default is 32. */
  concurrency?: number | undefined
  /** Takes 403 for a missing key, as S3 answers a role without `s3:ListBucket`. That hides real refusals too. */
  forbiddenMeansAbsent?: boolean | undefined
  /**
   * Names objects so that a server that keeps them as files in folders, such as SeaweedFS, can hold any key. It is
   * another stored format: a store must be opened with the setting that it was written with.
   */
  folderSafeNames?: boolean | undefined
}

/** One object per key in an S3 bucket. The client stays the caller's to destroy. */
export class S3Datastore extends BaseDatastore {
  readonly #bucket: Bucket
  readonly #writer: Pick<Bucket, 'put'>
  readonly #bucketName: string
  readonly #names: ObjectNames
  readonly #concurrency: number

  constructor(client: S3Client, bucket: string, options: S3Options = {}) {
    if (typeof client?.send !== 'function' || typeof bucket !== 'string' || bucket === '') {
      throw new InvalidParametersError(
        'Expected an S3Client of @aws-sdk/client-s3, and then the name of a bucket.',
      )
    }
    S3Datastore.checkOptions('S3Datastore', options, {
      prefix: 'string',
      concurrency: 'number',
      forbiddenMeansAbsent: 'boolean',
      folderSafeNames: 'boolean',
    })
    const { prefix = '', concurrency = 32, forbiddenMeansAbsent = false, folderSafeNames = false } = options
    if (!Number.isInteger(concurrency) || concurrency < 1) {
      throw new InvalidParametersError(`concurrency is a whole number from 1 up, not ${concurrency}.`)
    }
    const names = new ObjectNames(prefix, folderSafeNames)
    super({
      label: `s3://${bucket}/${names.root}`,
      needsOpen: false,
      keyShape: names.shape,
      abilities: { diskUsage: true },
    })
    this.#bucket = new Bucket(client, bucket, { root: names.root, concurrency, forbiddenMeansAbsent })
    this.#writer = folderSafeNames ? this.#bucket : new FolderGuard(this.#bucket, names.root)
    this.#bucketName = bucket
    this.#names = names
    this.#concurrency = concurrency
  }

  protected override async _open(): Promise<void> {
    const objects = await this.#bucket
      .check(SAMPLED_OBJECTS)
      .catch((error) => Promise.reject(explainOpen(error, this.#bucketName)))
    // This throws for an object that was written with the other setting of folderSafeNames.
    for (const { name } of objects) this.#names.keyOf(name)
  }

  protected override _refuseKey(key: Key): string | undefined {
    return this.#names.refuse(key)
  }

  protected _get(key: Key, options: AbortOptions): Promise<Uint8Array | undefined> {
    return this.#bucket.get(this.#names.nameOf(key), options)
  }

  protected override _getSize(key: Key, options: AbortOptions): Promise<number | undefined> {
    return this.#bucket.size(this.#names.nameOf(key), options)
  }

  protected _put(key: Key, value: Uint8Array, options: AbortOptions): Promise<void> {
    return this.#writer.put(this.#names.nameOf(key), value, options)
  }

  protected _delete(key: Key, options: AbortOptions): Promise<void> {
    return this.#bucket.delete(this.#names.nameOf(key), options)
  }

  /** Puts go one by one and deletes a thousand at a time. After a request has failed, no more are begun. */
  protected override async _write(writes: Write[], options: AbortOptions): Promise<void> {
    const deletes = writes.filter(({ value }) => value === null)
    const requests = writes.filter(({ value }) => value !== null).map((put) => [put])
    while (deletes.length > 0) requests.push(deletes.splice(0, MAX_OBJECTS_PER_REQUEST))

    const unwritten: Key[] = []
    const errors: unknown[] = []
    await pLimit(this.#concurrency).map(requests, async (request) => {
      let left = request
      try {
        if (errors.length === 0) left = await this.#send(request, errors, options)
      } catch (error) {
        errors.push(error)
      }
      for (const { key } of left) unwritten.push(key)
    })
    if (errors.length > 0) throw this._unwritten(unwritten, writes, errors[0])
  }

  protected async *_iterate(scan: Scan, options: AbortOptions): AsyncGenerator<Entry[]> {
    // Names outside a range are listed too, so a limit sizes only the first page.
    for await (const objects of this.#objects(this.#names.prefixOf(scan), scan.limit, options)) {
      yield objects.map(({ key }) => ({ key }))
    }
  }

  /** The bytes of all values. This lists every object. */
  protected override async _diskUsage(options: AbortOptions): Promise<number> {
    let total = 0
    for await (const objects of this.#objects(this.#names.root, undefined, options)) {
      for (const { size } of objects) total += size
    }
    return total
  }

  /** Sends one put, or some deletes. Resolves to those that S3 turned down one by one. */
  async #send(request: Write[], errors: unknown[], options: AbortOptions): Promise<Write[]> {
    const [first] = request
    if (first?.value) {
      await this._put(first.key, first.value, options)
      return []
    }
    const refused = await this.#bucket.deleteMany(
      request.map(({ key }) => this.#names.nameOf(key)),
      options,
    )
    errors.push(...refused.values())
    return request.filter(({ key }) => refused.has(this.#names.nameOf(key)))
  }

  async *#objects(
    prefix: string | undefined,
    firstPage: number | undefined,
    options: AbortOptions,
  ): AsyncGenerator<Array<{ key: Key; size: number }>> {
    if (prefix === undefined) return
    let size = Math.min(firstPage ?? Infinity, MAX_OBJECTS_PER_REQUEST)
    let token: string | undefined
    do {
      const { objects, next } = await this.#bucket.list(prefix, size, token, options)
      if (objects.length === 0 && prefix === this.#names.root) await checkListable(this.#bucket, prefix)
      yield objects.flatMap(({ name, size }) => {
        const key = this.#names.keyOf(name)
        return key === undefined ? [] : { key, size }
      })
      token = next
      size = MAX_OBJECTS_PER_REQUEST
    } while (token !== undefined)
  }
}
