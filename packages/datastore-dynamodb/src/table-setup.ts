import {
  CreateTableCommand,
  DescribeTableCommand,
  DescribeTimeToLiveCommand,
  type DynamoDBClient,
  type TableDescription,
  UpdateTimeToLiveCommand,
  waitUntilTableExists,
} from '@aws-sdk/client-dynamodb'
import { nameOf } from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  InvalidParametersError,
  OpenFailedError,
  OperationFailedError,
} from '@stowage/interface-datastore'
import { KeySchema, type KeySchemaOptions } from './key-schema.js'
import type { Table } from './table.js'

const MAX_WAIT_SECONDS = 300

export function checkTarget(client: DynamoDBClient, table: string): void {
  if (typeof client?.send !== 'function' || typeof table !== 'string' || table === '') {
    throw new InvalidParametersError(
      'Expected a DynamoDBClient of @aws-sdk/client-dynamodb, and then the name of a table.',
    )
  }
}

export async function describeTable(table: Table, options: AbortOptions): Promise<TableDescription> {
  const command = new DescribeTableCommand({ TableName: table.name })
  return (await table.read((client, abort) => client.send(command, abort), options)).Table ?? {}
}

/** Explains a table that is missing or has other keys. If the role may not describe the table, a read tests it. */
export async function checkTable(table: Table): Promise<void> {
  const isDenied = (error: unknown): boolean => nameOf(error) === 'AccessDeniedException'
  try {
    try {
      checkSchema(table.name, await describeTable(table, {}), table.schema)
    } catch (error) {
      if (!isDenied(error)) throw error
      await table.get(table.schema.privateAttributes('probe'), { keysOnly: true })
    }
  } catch (cause) {
    // A role that is confined to its own keys may not read the probe either.
    if (isDenied(cause)) return
    if (isAboutKeys(cause)) {
      throw mismatch(table.name, 'other keys', table.schema, cause)
    }
    const problem = wrongServer(cause)
    if (problem !== undefined)
      throw new OpenFailedError(`Cannot open DynamoDB table ${JSON.stringify(table.name)}: ${problem}`, {
        cause,
      })
    if (nameOf(cause) !== 'ResourceNotFoundException') throw cause
    throw new OpenFailedError(
      `There is no DynamoDB table ${JSON.stringify(table.name)}. Check the name and the client's region, or make it with createDynamoDbTable().`,
      { cause },
    )
  }
}

function checkSchema(
  name: string,
  { KeySchema: keys = [], AttributeDefinitions = [] }: TableDescription,
  schema: KeySchema,
): void {
  const [partition, sort] = ['HASH', 'RANGE'].map((role) => {
    const attribute = keys.find(({ KeyType }) => KeyType === role)?.AttributeName
    const type = AttributeDefinitions.find(({ AttributeName }) => AttributeName === attribute)?.AttributeType
    return attribute && `${JSON.stringify(attribute)} (${type})`
  })
  const found = `partition key ${partition}, ${sort ? `sort key ${sort}` : 'no sort key'}`
  if (found !== String(schema)) throw mismatch(name, found, schema)
}

function mismatch(name: string, found: string, schema: KeySchema, cause?: unknown): OpenFailedError {
  return new OpenFailedError(
    `DynamoDB table ${JSON.stringify(name)} has ${found}, but the options say ${schema}. Set partitionKey and sortKey to the table's.`,
    { cause },
  )
}

/**
 * Makes an on-demand table for a `DynamoDbDatastore` with the same options, waits for it, and switches on the
 * deletion of expired items. It can be repeated, also by several callers at once; an existing table with other keys is refused.
 */
export async function createDynamoDbTable(
  client: DynamoDBClient,
  table: string,
  options: KeySchemaOptions = {},
): Promise<void> {
  checkTarget(client, table)
  const misspelt = Object.keys(options).find(
    (name) => /^(partition|sort)_?key$/i.test(name) && !/^(partition|sort)Key$/.test(name),
  )
  if (misspelt !== undefined)
    throw new InvalidParametersError(`There is no option ${misspelt}. Use partitionKey, sortKey.`)
  const schema = new KeySchema(options)
  try {
    await ensureTable(client, table, schema)
  } catch (cause) {
    if (cause instanceof OpenFailedError) throw cause
    throw new OperationFailedError(
      `Cannot make DynamoDB table ${JSON.stringify(table)}: ${wrongServer(cause) ?? (cause as Error).message}`,
      { cause },
    )
  }
}

async function ensureTable(client: DynamoDBClient, table: string, schema: KeySchema): Promise<void> {
  const TableName = table
  try {
    await client.send(
      new CreateTableCommand({
        TableName,
        BillingMode: 'PAY_PER_REQUEST',
        AttributeDefinitions: schema.names.map((AttributeName) => ({ AttributeName, AttributeType: 'S' })),
        KeySchema: schema.names.map((AttributeName, at) => ({
          AttributeName,
          KeyType: at === 0 ? 'HASH' : 'RANGE',
        })),
      }),
    )
  } catch (error) {
    if (nameOf(error) !== 'ResourceInUseException') throw error
  }
  await waitUntilTableExists(
    { client, minDelay: 1, maxDelay: 5, maxWaitTime: MAX_WAIT_SECONDS },
    { TableName },
  )
  checkSchema(table, (await client.send(new DescribeTableCommand({ TableName }))).Table ?? {}, schema)
  await ensureExpiry(client, table)
}

async function ensureExpiry(client: DynamoDBClient, TableName: string): Promise<void> {
  const isOn = async (): Promise<boolean | undefined> => {
    const { TimeToLiveDescription: expiry } = await client.send(new DescribeTimeToLiveCommand({ TableName }))
    return expiry?.AttributeName === 'Expiration' && expiry.TimeToLiveStatus?.startsWith('ENABL')
  }
  if (await isOn()) return
  const TimeToLiveSpecification = { Enabled: true, AttributeName: 'Expiration' }
  try {
    await client.send(new UpdateTimeToLiveCommand({ TableName, TimeToLiveSpecification }))
  } catch (error) {
    // DynamoDB refuses the change if another caller has just made it, or this client in a try whose answer was lost.
    if (!(await isOn())) throw error
  }
}

/** Explains an answer that is not JSON, or has no error type. The SDK's own message gives neither status nor cause. */
function wrongServer(error: unknown): string | undefined {
  const status = (error as { $metadata?: { httpStatusCode?: number } })?.$metadata?.httpStatusCode
  if (status === undefined || !/^(SyntaxError|Unknown)$/.test(nameOf(error))) return undefined
  return `the server answered ${status}, but not as DynamoDB does. Check the client's endpoint.`
}

/** DynamoDB has one name for every invalid request. Only the message tells that the keys do not fit the table. */
function isAboutKeys(error: unknown): boolean {
  return nameOf(error) === 'ValidationException' && /key|schema/i.test((error as Error).message)
}
