import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { DeleteItemCommand, PutItemCommand, type TransactWriteItem } from '@aws-sdk/client-dynamodb'
import { NamespaceDatastore } from '@stowage/datastore-core'
import { type AbortOptions, type Datastore, Key } from '@stowage/interface-datastore'
import { Expressions } from './expressions.js'
import { expirationAfter, POINTER, pointerOf } from './item.js'
import type { Item } from './key-schema.js'
import { scanPages } from './pages.js'
import { isConditionFailure, type Table } from './table.js'

/** When DynamoDB may delete the claim of a writer that crashed. */
const CLAIM_LIFETIME = 7 * 24 * 3_600_000
const SETTLING_TIME = 1000
/** Bounds the memory of a collection. The table is scanned once for each this many values. */
const NAMES_PER_SCAN = 100_000

/**
 * Keeps large values in another store, each under a name that is never used again.
 *
 * A writer stores a claim in the table, then the value, then the pointer on condition that the claim is still
 * there, and only then withdraws the claim. A collection withdraws a value's claim before it looks for pointers.
 * So a value is deleted only when no pointer to it exists and none can come, however long a writer pauses.
 */
export class Overflow {
  readonly store: Datastore
  readonly #table: Table
  #knownFolder: Key | undefined

  constructor(store: Datastore, table: Table) {
    // Through a wrapper, so that a store which others use as well stays open for them.
    this.store = new NamespaceDatastore(store, new Key('/'))
    this.#table = table
  }

  async newName(options: AbortOptions): Promise<string> {
    return `${await this.#folder(options)}/${Date.now()}-${randomBytes(12).toString('hex')}`
  }

  /** Makes a value durable. The transaction that stores its pointer has to include `requireClaim(name)`. */
  async stage(name: string, value: Uint8Array, options: AbortOptions): Promise<void> {
    const Item = { ...this.#claim(name), Expiration: { N: String(expirationAfter(CLAIM_LIFETIME)) } }
    await this.#table.write(
      (client) => client.send(new PutItemCommand({ TableName: this.#table.name, Item })),
      options,
    )
    try {
      await this.store.put(new Key(name), value, options)
      await this.store.sync(options)
    } catch (cause) {
      // Not passed on as it is, so that the caller's error names the caller's key.
      throw new Error(`the overflow store failed (${(cause as Error).message})`, { cause })
    }
  }

  requireClaim(name: string): TransactWriteItem {
    const expressions = new Expressions()
    const ConditionExpression = `attribute_exists(${expressions.name(this.#table.schema.partitionKey)})`
    return {
      ConditionCheck: {
        TableName: this.#table.name,
        Key: this.#claim(name),
        ConditionExpression,
        ...expressions.fields,
      },
    }
  }

  /** Makes sure that a value gets no pointer from now on. The value stays, since it may have one already. */
  async withdraw(name: string, options: AbortOptions = {}): Promise<void> {
    const command = new DeleteItemCommand({ TableName: this.#table.name, Key: this.#claim(name) })
    await this.#table.write((client) => client.send(command), options)
  }

  /** Deletes the values that no item points to. A claim younger than `grace` may have a live writer. */
  async collect(grace: number, segments: number, options: AbortOptions): Promise<void> {
    const folder = await this.#folder(options)
    let names: string[] = []
    for await (const key of this.store.queryKeys({ under: folder }, options)) {
      if (!/^\d+-[0-9a-f]{24}$/.test(key.baseNamespace()) || !key.parent().equals(folder)) continue
      if (names.push(key.toString()) < NAMES_PER_SCAN) continue
      await this.#sweep(names, grace, segments, options)
      names = []
    }
    if (names.length > 0) await this.#sweep(names, grace, segments, options)
  }

  async #sweep(names: string[], grace: number, segments: number, options: AbortOptions): Promise<void> {
    const claims = await this.#table.getMany(
      names.map((name) => this.#claim(name)),
      { ...options, consistent: true },
    )
    const orphans = new Set(names)
    for (const name of names.filter((_, at) => claims[at] !== undefined)) {
      if (Date.now() - Number.parseInt(new Key(name).baseNamespace(), 10) < grace) orphans.delete(name)
      else await this.withdraw(name, options)
    }
    // A transaction that checked its claim just before the withdrawal may show its pointer only a moment later.
    if (names.some((name, at) => claims[at] !== undefined && orphans.has(name))) await sleep(SETTLING_TIME)

    const expressions = new Expressions()
    const pointer = `${expressions.name('Value')}.${expressions.name(POINTER)}`
    const input = {
      ConsistentRead: true,
      ProjectionExpression: pointer,
      FilterExpression: `attribute_exists(${pointer})`,
      ...expressions.fields,
    }
    for await (const items of scanPages(this.#table, input, { segments }, options)) {
      for (const item of items) orphans.delete(pointerOf(item) ?? '')
    }
    for await (const _ of this.store.deleteMany(
      [...orphans].map((name) => new Key(name)),
      options,
    ));
  }

  /** Tables in two regions can have one name and one overflow store, so each keeps a random id in itself. */
  async #folder(options: AbortOptions): Promise<Key> {
    const { name, schema } = this.#table
    const attributes = schema.privateAttributes('overflow')
    while (this.#knownFolder === undefined) {
      const id = (await this.#table.get(attributes, { ...options, consistent: true }))?.OverflowId?.S
      if (id !== undefined)
        this.#knownFolder = Key.withNamespaces([name.slice(name.lastIndexOf('/') + 1), id])
      else {
        const Item = { ...attributes, OverflowId: { S: randomBytes(8).toString('hex') } }
        const command = new PutItemCommand({
          TableName: name,
          Item,
          ConditionExpression: 'attribute_not_exists(OverflowId)',
        })
        await this.#table
          .write((client) => client.send(command), options)
          .catch((error) => {
            if (!isConditionFailure(error)) throw error
          })
      }
    }
    return this.#knownFolder
  }

  #claim(name: string): Item {
    return this.#table.schema.privateAttributes(`claim/${name.slice(name.lastIndexOf('/') + 1)}`)
  }
}
