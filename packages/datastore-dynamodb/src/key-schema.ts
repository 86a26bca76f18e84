import type { AttributeValue } from '@aws-sdk/client-dynamodb'
import { InvalidParametersError, Key, type KeyShape } from '@stowage/interface-datastore'

export type Item = Record<string, AttributeValue>

/** go-ds-dynamodb's attribute for the whole key, and its default partition key. */
const WHOLE_KEY = 'DSKey'
export const MAX_PARTITION_BYTES = 2048
export const MAX_SORT_BYTES = 1024
const TAKEN_NAMES = ['Value', 'Size', 'Expiration']

export interface KeySchemaOptions {
  /** The name of the table's partition key, a string. The default is `DSKey`. */
  partitionKey?: string | undefined
  /** The name of the table's sort key, a string. `/a/b/c` is then `b/c` in the partition `a`. */
  sortKey?: string | undefined
}

export function isText(latin1: string): boolean {
  return !/[\x80-\xff]/.test(latin1) || Buffer.from(textOf(latin1)).toString('latin1') === latin1
}

export function textOf(latin1: string): string {
  return Buffer.from(latin1, 'latin1').toString()
}

/** The map between keys and a table's key attributes. */
export class KeySchema {
  readonly partitionKey: string
  readonly sortKey: string | undefined

  constructor({ partitionKey = WHOLE_KEY, sortKey }: KeySchemaOptions) {
    for (const name of sortKey === undefined ? [partitionKey] : [partitionKey, sortKey]) {
      if (typeof name === 'string' && name !== '' && !TAKEN_NAMES.includes(name) && partitionKey !== sortKey)
        continue
      throw new InvalidParametersError(
        `partitionKey and sortKey are two different attribute names other than ${TAKEN_NAMES.join(', ')}, not ${JSON.stringify(name)}.`,
      )
    }
    this.partitionKey = partitionKey
    this.sortKey = sortKey
  }

  get names(): string[] {
    return this.sortKey === undefined ? [this.partitionKey] : [this.partitionKey, this.sortKey]
  }

  get shape(): KeyShape {
    if (this.sortKey === undefined) return { textOnly: true, maxBytes: MAX_PARTITION_BYTES }
    return { textOnly: true, minSegments: 2, maxBytes: '/a/'.length + MAX_SORT_BYTES, partitioned: true }
  }

  /** The attribute that holds the whole key, unless a part of the key has taken its name. */
  get wholeKeyAttribute(): string | undefined {
    return this.sortKey !== undefined && this.names.includes(WHOLE_KEY) ? undefined : WHOLE_KEY
  }

  refuse(key: Key): string | undefined {
    const bytes = key.toString('latin1')
    if (!isText(bytes)) return 'DynamoDB keys are UTF-8 (Key.fromBinary encodes any bytes)'
    const tooLong = (part: string, length: number, limit: number): string | undefined =>
      length > limit ? `its ${part} key has ${length} bytes, and DynamoDB takes ${limit}` : undefined
    if (this.sortKey === undefined) return tooLong('partition', bytes.length, MAX_PARTITION_BYTES)
    const slash = bytes.indexOf('/', 1)
    if (slash < 2) return 'a table with a sort key needs at least two segments, as in /partition/item'
    return (
      tooLong('partition', slash - 1, MAX_PARTITION_BYTES) ??
      tooLong('sort', bytes.length - slash - 1, MAX_SORT_BYTES)
    )
  }

  attributesOf(key: Key): Item {
    const text = key.toString()
    if (this.sortKey === undefined) return { [this.partitionKey]: { S: text } }
    const slash = text.indexOf('/', 1)
    return { [this.partitionKey]: { S: text.slice(1, slash) }, [this.sortKey]: { S: text.slice(slash + 1) } }
  }

  /** `undefined` for an item that no key leads to, such as another program's. */
  keyOf(item: Item): Key | undefined {
    const [partition = '', sort] = this.names.map((name) => item[name]?.S ?? '')
    if (sort !== undefined && partition.includes('/')) return undefined
    const text = sort === undefined ? partition : `/${partition}/${sort}`
    const key = new Key(text)
    return key.toString() === text ? key : undefined
  }

  /** The attributes of an item that the store keeps for itself. No key leads to it, in any shape of table. */
  privateAttributes(name: string): Item {
    return Object.fromEntries(this.names.map((attribute) => [attribute, { S: `stowage/${name}` }]))
  }

  /** Tells items apart by their key attributes. */
  identify(item: Item): string {
    return JSON.stringify(this.names.map((name) => item[name]?.S))
  }

  toString(): string {
    const sort = this.sortKey === undefined ? 'no sort key' : `sort key ${JSON.stringify(this.sortKey)} (S)`
    return `partition key ${JSON.stringify(this.partitionKey)} (S), ${sort}`
  }
}
