import { randomUUID } from 'node:crypto'
import {
  DeleteItemCommand,
  PutItemCommand,
  type TransactWriteItem,
  TransactWriteItemsCommand,
  UpdateItemCommand,
  type WriteRequest,
} from '@aws-sdk/client-dynamodb'
import type { Write } from '@stowage/datastore-core'
import {
  type AbortOptions,
  InvalidParametersError,
  InvalidValueError,
  type Key,
} from '@stowage/interface-datastore'
import pLimit from 'p-limit'
import { Expressions, isLiveCondition } from './expressions.js'
import { bytesOf, itemOf, MAX_ITEM_BYTES, pointerTo } from './item.js'
import type { Item } from './key-schema.js'
import type { Overflow } from './overflow.js'
import { cancellationsOf, isConditionFailure, type Table, type WriteOptions } from './table.js'
import type { ValueReader } from './value-reader.js'

const MAX_TRANSACTION_ITEMS = 100
const MAX_TRANSACTION_BYTES = 4 * 1024 * 1024

/** A write that is known to fit. It has no item if it deletes. */
interface PlannedWrite {
  key: Key
  item?: Item
  /** A value for the overflow store, which the item points to. */
  large?: { name: string; value: Uint8Array }
}

type Condition = ReturnType<typeof conditionFields>

/** Every kind of write. All sizes are checked before the first request is sent. */
export class ItemWriter {
  readonly #table: Table
  readonly #overflow: Overflow | undefined
  readonly #values: ValueReader

  constructor(table: Table, overflow: Overflow | undefined, values: ValueReader) {
    this.#table = table
    this.#overflow = overflow
    this.#values = values
  }

  async write(write: Write, expiration: number, options: AbortOptions): Promise<void> {
    const [planned] = (await this.#planAll([write], expiration, options)) as [PlannedWrite]
    const { item, key, large } = planned
    const TableName = this.#table.name
    if (large !== undefined) await this.#transact([planned], new Map(), options)
    else if (item !== undefined)
      await this.#table.write((client) => client.send(new PutItemCommand({ TableName, Item: item })), options)
    else
      await this.#table.write(
        (client) => client.send(new DeleteItemCommand({ TableName, Key: this.#attributes(key) })),
        options,
      )
  }

  /** Resolves to the keys that are not known to have been written, and the first reason. */
  async writeMany(writes: Write[], options: AbortOptions): Promise<{ keys: Key[]; error: unknown }> {
    const planned = await this.#planAll(writes, 0, options)
    const requests = planned
      .filter(({ large }) => large === undefined)
      .map(
        ({ key, item }): WriteRequest =>
          item ? { PutRequest: { Item: item } } : { DeleteRequest: { Key: this.#attributes(key) } },
      )
    const left = await this.#table.writeMany(requests, options)
    const keys = left.items.flatMap(
      ({ PutRequest, DeleteRequest }) =>
        this.#table.schema.keyOf(PutRequest?.Item ?? DeleteRequest?.Key ?? {}) ?? [],
    )

    let { error } = left
    await pLimit(this.#table.settings.concurrency).map(
      planned.filter(({ large }) => large),
      async (write) => {
        try {
          if (keys.length === 0) await this.#transact([write], new Map(), options)
          else keys.push(write.key)
        } catch (failure) {
          keys.push(write.key)
          error ??= failure
        }
      },
    )
    return { keys, error }
  }

  async writeIf(conditions: Write[], writes: Write[], options: WriteOptions): Promise<boolean> {
    const planned = await this.#planAll(writes, 0, options)
    const keys = new Set([...conditions, ...writes].map(({ key }) => key.toString()))
    const items = keys.size + planned.filter(({ large }) => large).length
    const compared = conditions
      .map(({ value }) => value?.length ?? 0)
      .filter((size) => size <= MAX_ITEM_BYTES)
    const bytes = [...compared, ...planned.map(({ item = {} }) => bytesOf(item))].reduce(
      (sum, size) => sum + size,
      0,
    )
    if (items > MAX_TRANSACTION_ITEMS || bytes > MAX_TRANSACTION_BYTES) {
      throw new InvalidParametersError(
        `A DynamoDB transaction takes ${MAX_TRANSACTION_ITEMS} items and ${MAX_TRANSACTION_BYTES} bytes, and this one has ${items} and ${bytes}. Split it.`,
      )
    }

    const checks = new Map<string, { key: Key; condition: Condition }>()
    for (const { key, value } of conditions) {
      const expected = value && (await this.#storedForm(key, value, options))
      if (expected === undefined) return false
      checks.set(key.toString(), { key, condition: conditionFields(this.#table, expected) })
    }
    return items === 0 || (await this.#transact(planned, checks, options))
  }

  /** `false` when the key is absent. */
  async setExpiration(key: Key, expiration: number, options: AbortOptions): Promise<boolean> {
    const expressions = new Expressions()
    const command = new UpdateItemCommand({
      TableName: this.#table.name,
      Key: this.#attributes(key),
      UpdateExpression: `SET ${expressions.name('Expiration')} = ${expressions.value({ N: String(expiration) })}`,
      ConditionExpression: isLiveCondition(expressions, this.#table.schema),
      ...expressions.fields,
    })
    try {
      await this.#table.write((client) => client.send(command), options)
      return true
    } catch (error) {
      if (isConditionFailure(error)) return false
      throw error
    }
  }

  #attributes(key: Key): Item {
    return this.#table.schema.attributesOf(key)
  }

  async #planAll(writes: Write[], expiration: number, options: AbortOptions): Promise<PlannedWrite[]> {
    const planned = writes.map((write) => this.#plan(write, expiration))
    for (const { item, large } of planned) {
      if (item === undefined || large === undefined) continue
      large.name = await (this.#overflow as Overflow).newName(options)
      item.Value = pointerTo(large.name)
    }
    return planned
  }

  #plan({ key, value }: Write, expiration: number): PlannedWrite {
    if (value === null) return { key }
    const item = itemOf(this.#table.schema, key, value, expiration)
    if (bytesOf(item) <= MAX_ITEM_BYTES) return { key, item }
    if (this.#overflow === undefined) {
      throw new InvalidValueError(
        `The value for ${JSON.stringify(key)} has ${value.length} bytes, and its DynamoDB item has room for ` +
          `${MAX_ITEM_BYTES - bytesOf(item) + value.length}. Set the option overflow to keep such values in another store.`,
      )
    }
    return { key, item, large: { name: '', value } }
  }

  /** The item that holds a value, as far as a condition compares it. `undefined` if the key holds another. */
  async #storedForm(key: Key, value: Uint8Array, options: AbortOptions): Promise<Item | undefined> {
    const item = itemOf(this.#table.schema, key, value, 0)
    if (bytesOf(item) <= MAX_ITEM_BYTES) return item
    // DynamoDB cannot read the overflow store, so it compares the pointer, which never names another value.
    const current = await this.#table.get(this.#attributes(key), { ...options, consistent: true })
    const found = await this.#values.read(key, current, options)
    return found !== undefined && Buffer.compare(found.value, value) === 0 ? found.item : undefined
  }

  /**
   * A transaction even for one item: its token lets the SDK resend it after a lost reply and get the first
   * answer, where a conditional put would then fail against its own write.
   */
  async #transact(
    writes: PlannedWrite[],
    checks: Map<string, { key: Key; condition: Condition }>,
    options: WriteOptions,
  ): Promise<boolean> {
    const TableName = this.#table.name
    const unchanged = new Map(checks)
    const actions = writes.map(({ key, item }): TransactWriteItem => {
      const condition = checks.get(key.toString())?.condition
      unchanged.delete(key.toString())
      return item
        ? { Put: { TableName, Item: item, ...condition } }
        : { Delete: { TableName, Key: this.#attributes(key), ...condition } }
    })
    for (const { key, condition } of unchanged.values())
      actions.push({ ConditionCheck: { TableName, Key: this.#attributes(key), ...condition } })

    const overflow = this.#overflow as Overflow
    const large = writes.flatMap(({ large }) => large ?? [])
    // A claim that cannot be withdrawn now only delays the collection of its value.
    const withdrawAll = (): Promise<unknown> =>
      Promise.allSettled(large.map(({ name }) => overflow.withdraw(name)))
    let sent = false
    try {
      for (const { name, value } of large) await overflow.stage(name, value, options)
      const TransactItems = [...actions, ...large.map(({ name }) => overflow.requireClaim(name))]
      sent = true
      let ClientRequestToken = randomUUID()
      await this.#table.write(async (client) => {
        try {
          await client.send(new TransactWriteItemsCommand({ TransactItems, ClientRequestToken }))
        } catch (error) {
          // A cancelled transaction is over, and the next attempt is a new one. Any other may still be running.
          if (cancellationsOf(error).length > 0) ClientRequestToken = randomUUID()
          throw error
        }
      }, options)
      await withdrawAll()
      return true
    } catch (error) {
      // While the transaction may still be running, its claims have to protect its values.
      if (!sent || cancellationsOf(error).length > 0) await withdrawAll()
      const failedAt = cancellationsOf(error).indexOf('ConditionalCheckFailed')
      if (failedAt < 0) throw error
      if (failedAt < actions.length) return false
      throw new Error('storing its value took longer than overflowGrace, and it was collected as garbage', {
        cause: error,
      })
    }
  }
}

/** The condition that a key is absent, or is live and has the value of the given item. */
function conditionFields({ schema }: Table, expected: Item | null) {
  const expressions = new Expressions()
  const live = isLiveCondition(expressions, schema)
  // An empty value has no attribute to compare, so its size is compared.
  const [name, value] = expected?.Value ? ['Value', expected.Value] : ['Size', { N: '0' }]
  const ConditionExpression =
    expected === null
      ? `NOT (${live})`
      : `${live} AND ${expressions.name(name)} = ${expressions.value(value)}`
  return { ConditionExpression, ...expressions.fields }
}
