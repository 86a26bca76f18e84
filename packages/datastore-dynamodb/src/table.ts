import { setTimeout as sleep } from 'node:timers/promises'
import {
  BatchGetItemCommand,
  BatchWriteItemCommand,
  type DynamoDBClient,
  GetItemCommand,
  type WriteRequest,
} from '@aws-sdk/client-dynamodb'
import { nameOf, slices, unlessAborted, withLinkedSignal } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import pLimit, { type LimitFunction } from 'p-limit'
import { Expressions, withoutValue } from './expressions.js'
import type { Item, KeySchema } from './key-schema.js'

const MAX_BATCH_WRITES = 25
const MAX_BATCH_READS = 100
const FIRST_DELAY = 25
const MAX_DELAY = 5000

/** Refusals that leave the table unchanged and tend to pass. The SDK retries some of these only twice. */
const BUSY =
  /^(ProvisionedThroughputExceeded|Throttling|RequestLimitExceeded|TransactionConflict|TransactionInProgress)/

export interface TableSettings {
  consistentReads: boolean
  concurrency: number
  maxAttempts: number
}

export interface ReadOptions extends AbortOptions {
  keysOnly?: boolean
  /** Overrides the store's setting. */
  consistent?: boolean
}

export interface WriteOptions extends AbortOptions {
  urgent?: boolean
}

export const isConditionFailure = (error: unknown): boolean =>
  nameOf(error) === 'ConditionalCheckFailedException'

/** Why each action of a transaction was cancelled, in order. Empty for any other error. */
export function cancellationsOf(error: unknown): string[] {
  const reasons = (error as { CancellationReasons?: Array<{ Code?: string }> } | undefined)
    ?.CancellationReasons
  return reasons?.map(({ Code }) => Code ?? 'None') ?? []
}

function isBusy(error: unknown): boolean {
  const reasons = cancellationsOf(error).filter((code) => code !== 'None')
  return reasons.length > 0 ? reasons.every((code) => BUSY.test(code)) : BUSY.test(nameOf(error))
}

/** One table's requests: a bounded number in flight, in batches within Amazon's limits, retried when busy. */
export class Table {
  readonly name: string
  readonly schema: KeySchema
  readonly settings: TableSettings
  readonly #client: DynamoDBClient
  readonly #limit: LimitFunction
  readonly #urgentLimit: LimitFunction

  constructor(client: DynamoDBClient, name: string, schema: KeySchema, settings: TableSettings) {
    this.#client = client
    this.name = name
    this.schema = schema
    this.settings = settings
    this.#limit = pLimit(settings.concurrency)
    this.#urgentLimit = pLimit(settings.concurrency)
  }

  /** A read, which the signal can abort in flight. */
  read<T>(
    send: (client: DynamoDBClient, abort: { abortSignal?: AbortSignal }) => Promise<T>,
    { signal }: AbortOptions,
  ): Promise<T> {
    return this.#request(this.#limit, signal, () =>
      withLinkedSignal([signal], (abortSignal) => send(this.#client, { abortSignal })),
    )
  }

  /**
   * A write, which the signal only keeps from being sent. An urgent one does not queue behind the others: a
   * lease that waited for a burst of writes would be lost.
   */
  write<T>(send: (client: DynamoDBClient) => Promise<T>, { signal, urgent }: WriteOptions): Promise<T> {
    const guarded = {
      send: (command: Parameters<DynamoDBClient['send']>[0]) =>
        this.#client.send(unlessAborted(command, signal)),
    }
    return this.#request(urgent ? this.#urgentLimit : this.#limit, signal, () =>
      send(guarded as DynamoDBClient),
    )
  }

  async #request<T>(
    limit: LimitFunction,
    signal: AbortSignal | undefined,
    send: () => Promise<T>,
  ): Promise<T> {
    for (let attempt = 1; ; attempt++) {
      try {
        return await limit(() => {
          signal?.throwIfAborted()
          return send()
        })
      } catch (error) {
        if (!isBusy(error) || attempt >= this.settings.maxAttempts) throw error
      }
      await backOff(attempt)
    }
  }

  async get(Key: Item, options: ReadOptions): Promise<Item | undefined> {
    const command = new GetItemCommand({ TableName: this.name, Key, ...this.#readFields(options) })
    return (await this.read((client, abort) => client.send(command, abort), options)).Item
  }

  /** The items in the order of the keys, which may repeat. */
  async getMany(keys: Item[], options: ReadOptions): Promise<Array<Item | undefined>> {
    const distinct = new Map(keys.map((key) => [this.schema.identify(key), key]))
    const found = new Map<string, Item>()
    const read = async (Keys: Item[]): Promise<Item[]> => {
      const command = new BatchGetItemCommand({
        RequestItems: { [this.name]: { Keys, ...this.#readFields(options) } },
      })
      const result = await this.read((client, abort) => client.send(command, abort), options)
      // By value rather than by name: the table may have been given by its ARN.
      for (const item of Object.values(result.Responses ?? {}).flat())
        found.set(this.schema.identify(item), item)
      return Object.values(result.UnprocessedKeys ?? {}).flatMap(({ Keys }) => Keys ?? [])
    }
    const left = await this.#inBatches([...distinct.values()], MAX_BATCH_READS, read)
    if (left.items.length > 0) throw left.error
    return keys.map((key) => found.get(this.schema.identify(key)))
  }

  /** Resolves to the requests that are not known to have been applied, and the first reason. */
  writeMany(
    requests: WriteRequest[],
    options: AbortOptions,
  ): Promise<{ items: WriteRequest[]; error: unknown }> {
    return this.#inBatches(requests, MAX_BATCH_WRITES, async (batch) => {
      const command = new BatchWriteItemCommand({ RequestItems: { [this.name]: batch } })
      const result = await this.write((client) => client.send(command), options)
      return Object.values(result.UnprocessedItems ?? {}).flat()
    })
  }

  /** `send` resolves to what was left unprocessed. After one batch has failed, no more are begun. */
  async #inBatches<T>(
    all: T[],
    size: number,
    send: (batch: T[]) => Promise<T[]>,
  ): Promise<{ items: T[]; error: unknown }> {
    const left: T[][] = []
    const errors: unknown[] = []
    await pLimit(this.settings.concurrency).map([...slices(all, size)], async (batch) => {
      let due = batch
      try {
        // Only attempts that get nothing done count towards the limit.
        for (let fruitless = 0; due.length > 0 && errors.length === 0; ) {
          const unprocessed = await send(due)
          fruitless = unprocessed.length < due.length ? 0 : fruitless + 1
          due = unprocessed
          if (fruitless >= this.settings.maxAttempts) {
            throw new Error(
              `DynamoDB left items unprocessed ${fruitless} times in a row (is the table throttled?)`,
            )
          }
          if (due.length > 0) await backOff(fruitless + 1)
        }
      } catch (error) {
        errors.push(error)
      }
      left.push(due)
    })
    return { items: left.flat(), error: errors[0] }
  }

  #readFields({ keysOnly, consistent = this.settings.consistentReads }: ReadOptions) {
    const expressions = new Expressions()
    const ProjectionExpression = keysOnly ? withoutValue(expressions, this.schema) : undefined
    return {
      ConsistentRead: consistent,
      ProjectionExpression,
      ExpressionAttributeNames: expressions.fields.ExpressionAttributeNames,
    }
  }
}

function backOff(attempt: number): Promise<void> {
  const longest = Math.min(MAX_DELAY, FIRST_DELAY * 2 ** (attempt - 1))
  return sleep(longest * (0.5 + Math.random() / 2))
}
