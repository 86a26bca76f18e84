import type { DynamoDBClient } from '@aws-sdk/client-dynamodb'
import { BaseDatastore, type Entry, type Scan, type Write } from '@stowage/datastore-core'
import {
  type AbortOptions,
  type Datastore,
  InvalidParametersError,
  type Key,
  NotSupportedError,
} from '@stowage/interface-datastore'
import pLimit from 'p-limit'
import { Expressions, withoutValue } from './expressions.js'
import { expirationAfter, expiryOf, inlineValueOf, isLive, pointerOf, sizeOfValue } from './item.js'
import { ItemWriter } from './item-writer.js'
import { type Item, isText, KeySchema, type KeySchemaOptions, textOf } from './key-schema.js'
import { Overflow } from './overflow.js'
import { queryPages, scanPages } from './pages.js'
import { type SortRange, sortRangeOf } from './sort-range.js'
import { Table } from './table.js'
import { checkTable, checkTarget, describeTable } from './table-setup.js'
import { ValueReader } from './value-reader.js'

export interface DynamoDbOptions extends KeySchemaOptions {
  /** With `false`, reads cost half as much and may miss recent writes. The default is `true`. */
  consistentReads?: boolean | undefined
  /** With `false`, whatever would scan the table is refused. The default is `true`. */
  allowScans?: boolean | undefined
  /** The parts of the table that a scan reads side by side. The default is 4. */
  scanSegments?: number | undefined
  /** The most requests in flight, and as many again for `compareAndSwap`. The default is 16. */
  concurrency?: number | undefined
  /** How often a throttled request is tried, on top of the client's own retries. The default is 10. */
  maxAttempts?: number | undefined
  /** Where values go that do not fit in an item. It is opened and closed with this store. */
  overflow?: Datastore | undefined
  /** Milliseconds that `collectGarbage` allows a write to the overflow store. The default is one hour. */
  overflowGrace?: number | undefined
}

const OPTION_TYPES = {
  partitionKey: 'string',
  sortKey: 'string',
  consistentReads: 'boolean',
  allowScans: 'boolean',
  scanSegments: 'number',
  concurrency: 'number',
  maxAttempts: 'number',
  overflow: 'any',
  overflowGrace: 'number',
} as const

/** A store in a DynamoDB table, with go-ds-dynamodb's items. The client stays the caller's to destroy. */
export class DynamoDbDatastore extends BaseDatastore {
  readonly #table: Table
  readonly #overflow: Overflow | undefined
  readonly #values: ValueReader
  readonly #writer: ItemWriter
  readonly #scans: { allowed: boolean; segments: number }
  readonly #overflowGrace: number

  constructor(client: DynamoDBClient, table: string, options: DynamoDbOptions = {}) {
    checkTarget(client, table)
    DynamoDbDatastore.checkOptions('DynamoDbDatastore', options, OPTION_TYPES)
    const {
      consistentReads = true,
      allowScans = true,
      scanSegments = 4,
      concurrency = 16,
      maxAttempts = 10,
    } = options
    const { overflow, overflowGrace = 3_600_000 } = options
    for (const [name, count] of Object.entries({ scanSegments, concurrency, maxAttempts })) {
      if (!Number.isInteger(count) || count < 1 || count > 1000)
        throw new InvalidParametersError(`${name} is a whole number from 1 to 1000, not ${count}.`)
    }
    if (!(overflowGrace >= 0))
      throw new InvalidParametersError(`overflowGrace is a number of milliseconds, not ${overflowGrace}.`)
    if (overflow !== undefined && typeof overflow?.queryKeys !== 'function') {
      throw new InvalidParametersError('The option overflow is a store, such as an S3Datastore.')
    }
    const schema = new KeySchema(options)
    super({
      label: `DynamoDB table ${JSON.stringify(table)}`,
      needsOpen: false,
      keyShape: schema.shape,
      abilities: {
        diskUsage: true,
        expiry: true,
        compareAndSwap: true,
        transactions: true,
        collectGarbage: overflow !== undefined,
      },
    })
    this.#table = new Table(client, table, schema, { consistentReads, concurrency, maxAttempts })
    this.#overflow = overflow === undefined ? undefined : new Overflow(overflow, this.#table)
    this.#values = new ValueReader(this.#table, this.#overflow)
    this.#writer = new ItemWriter(this.#table, this.#overflow, this.#values)
    this.#scans = { allowed: allowScans, segments: scanSegments }
    this.#overflowGrace = overflowGrace
  }

  protected override async _open(): Promise<void> {
    await checkTable(this.#table)
    await this.#overflow?.store.open()
  }

  protected override async _close(): Promise<void> {
    await this.#overflow?.store.close()
  }

  protected override _refuseKey(key: Key): string | undefined {
    return this.#table.schema.refuse(key)
  }

  protected async _get(key: Key, options: AbortOptions): Promise<Uint8Array | undefined> {
    const item = await this.#table.get(this.#table.schema.attributesOf(key), options)
    return (await this.#values.read(key, item, options))?.value
  }

  protected override async _has(key: Key, options: AbortOptions): Promise<boolean> {
    return (await this.#describe(key, options)) !== undefined
  }

  protected override async _getSize(key: Key, options: AbortOptions): Promise<number | undefined> {
    const item = await this.#describe(key, options)
    return item && sizeOfValue(item)
  }

  protected override async _getMany(
    keys: Key[],
    options: AbortOptions,
  ): Promise<Array<Uint8Array | undefined>> {
    const items = await this.#table.getMany(
      keys.map((key) => this.#table.schema.attributesOf(key)),
      options,
    )
    const limit = pLimit(this.#table.settings.concurrency)
    return await limit.map(keys, async (key, at) => (await this.#values.read(key, items[at], options))?.value)
  }

  protected _put(key: Key, value: Uint8Array, options: AbortOptions): Promise<void> {
    return this.#writer.write({ key, value }, 0, options)
  }

  protected _delete(key: Key, options: AbortOptions): Promise<void> {
    return this.#writer.write({ key, value: null }, 0, options)
  }

  protected override async _write(writes: Write[], options: AbortOptions): Promise<void> {
    const { keys, error } = await this.#writer.writeMany(writes, options)
    if (keys.length > 0) throw this._unwritten(keys, writes, error)
  }

  protected override _canOrder(scan: Scan): boolean {
    return this.#sortRange(scan) !== undefined
  }

  protected async *_iterate(scan: Scan, options: AbortOptions): AsyncGenerator<Entry[]> {
    const range = this.#sortRange(scan)
    if (range === null) return
    const pages =
      range === undefined
        ? this.#scan(scan, options)
        : queryPages(
            this.#table,
            range,
            { keysOnly: scan.keysOnly, limit: scan.limit, descending: scan.order === 'descending' },
            options,
          )
    for await (const items of pages) {
      yield items.filter(isLive).flatMap((item) => {
        const key = this.#table.schema.keyOf(item)
        // The base fetches a value that is in the overflow store, if it is needed after all.
        const hasValue = !scan.keysOnly && pointerOf(item) === undefined
        return key === undefined ? [] : { key, value: hasValue ? inlineValueOf(item) : undefined }
      })
    }
  }

  /** The table's size, which Amazon updates about every six hours. The overflow store is not counted. */
  protected override async _diskUsage(options: AbortOptions): Promise<number> {
    const { TableSizeBytes } = await describeTable(this.#table, options)
    if (TableSizeBytes === undefined) throw new Error('DynamoDB gave no size')
    return TableSizeBytes
  }

  protected override async _collectGarbage(options: AbortOptions): Promise<void> {
    this.#assertMayScan('collectGarbage', 'Collect through a second store that allows them.')
    await this.#overflow?.collect(this.#overflowGrace, this.#scans.segments, options)
  }

  protected override _putWithTtl(
    key: Key,
    value: Uint8Array,
    ttl: number,
    options: AbortOptions,
  ): Promise<void> {
    return this.#writer.write({ key, value }, expirationAfter(ttl), options)
  }

  protected override _setTtl(key: Key, ttl: number, options: AbortOptions): Promise<boolean> {
    return this.#writer.setExpiration(key, expirationAfter(ttl), options)
  }

  protected override async _getExpiration(key: Key, options: AbortOptions): Promise<number | undefined> {
    const item = await this.#describe(key, options)
    return item && expiryOf(item)
  }

  protected override _writeIf(conditions: Write[], writes: Write[], options: AbortOptions): Promise<boolean> {
    return this.#writer.writeIf(conditions, writes, options)
  }

  protected override _compareAndSwap(
    condition: Write,
    write: Write,
    options: AbortOptions,
  ): Promise<boolean> {
    return this.#writer.writeIf([condition], [write], { ...options, urgent: true })
  }

  /** A live item without its value. */
  async #describe(key: Key, options: AbortOptions): Promise<Item | undefined> {
    const item = await this.#table.get(this.#table.schema.attributesOf(key), { ...options, keysOnly: true })
    return isLive(item) ? item : undefined
  }

  #sortRange(scan: Scan): SortRange | null | undefined {
    return this.#table.schema.sortKey === undefined ? undefined : sortRangeOf(scan)
  }

  #scan(
    { selection: { prefix, under }, start, end, keysOnly, limit }: Scan,
    options: AbortOptions,
  ): AsyncGenerator<Item[]> {
    this.#assertMayScan('This query', 'Keep it within one partition of a table that has a sort key.')
    const { schema } = this.#table
    const expressions = new Expressions()
    // A filter saves transfer, though not capacity. The base applies the whole selection in any case.
    const parent = under?.toString('latin1').replace(/\/?$/, '/') ?? ''
    const begins = prefix ?? (isText(parent) ? textOf(parent) : '')
    const filters = begins.length > 1 && schema.wholeKeyAttribute !== undefined
    const input = {
      FilterExpression: filters
        ? `begins_with(${expressions.name(schema.wholeKeyAttribute as string)}, ${expressions.value({ S: begins })})`
        : undefined,
      ProjectionExpression: keysOnly ? withoutValue(expressions, schema) : undefined,
      ...expressions.fields,
    }
    // A page's limit counts the items looked at, so it helps only where all of them are wanted.
    const wantsAll = start <= '/\0' && end === '0'
    return scanPages(
      this.#table,
      input,
      { segments: this.#scans.segments, limit: wantsAll ? limit : undefined },
      options,
    )
  }

  #assertMayScan(what: string, advice: string): void {
    if (this.#scans.allowed) return
    throw new NotSupportedError(
      `${what} would scan all of DynamoDB table ${JSON.stringify(this.#table.name)}, and allowScans is false. ${advice}`,
    )
  }
}
