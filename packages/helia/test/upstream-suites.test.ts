import { join } from 'node:path'
import { DynamoDBClient } from '@aws-sdk/client-dynamodb'
import { CreateBucketCommand, S3Client } from '@aws-sdk/client-s3'
import { MemoryDatastore } from '@stowage/datastore-core'
import { createDynamoDbTable, DynamoDbDatastore } from '@stowage/datastore-dynamodb'
import { FlatfsDatastore } from '@stowage/datastore-flatfs'
import { LevelDatastore } from '@stowage/datastore-level'
import { S3Datastore } from '@stowage/datastore-s3'
import { Repo } from '@stowage/repo'
import { interfaceBlockstoreTests } from 'interface-blockstore-tests'
import { interfaceDatastoreTests } from 'interface-datastore-tests'
import { afterAll, afterEach, beforeAll, beforeEach, describe, it } from 'vitest'
import { clientConfig, JAVA, S3, uniqueName, useDynamoDb, useS3 } from '../../../testing/aws.js'
import { lastingFolder } from '../../../testing/folders.js'
import { describeWithProgram } from '../../../testing/requirements.js'
import { thinned } from '../../../testing/sweeps.js'
import { toBlockstore, toDatastore } from '../src/index.js'

// The suites are written for mocha's globals.
Object.assign(globalThis, {
  describe,
  beforeEach,
  afterEach,
  before: beforeAll,
  after: afterAll,
  it: (name, test) => it(name, () => test.call({ timeout() {} })),
})

const folder = lastingFolder()
const newPath = () => join(folder, uniqueName())

/** Outside CI a store gets only one of the suites, which `turn` picks. */
function bothSuites(turn, makeStore) {
  const owners = new Map()
  const owned = async (owner, adapted) => {
    await owner.open()
    owners.set(adapted, owner)
    return adapted
  }
  const teardown = (adapted) => owners.get(adapted).close()

  function datastoreSuite() {
    async function setup() {
      const store = await makeStore()
      return owned(store, toDatastore(store))
    }
    interfaceDatastoreTests({ setup, teardown })
  }

  function blockstoreSuite() {
    async function setup() {
      const memory = () => new MemoryDatastore()
      const storageBackends = { blocks: await makeStore(), root: memory, keys: memory, datastore: memory }
      const repo = new Repo(uniqueName(), { lock: 'memory', storageBackends })
      await repo.init()
      return owned(repo, toBlockstore(repo.blocks))
    }
    interfaceBlockstoreTests({ setup, teardown })
  }

  const suites = [
    ['interface-datastore-tests', datastoreSuite],
    ['interface-blockstore-tests', blockstoreSuite],
  ]
  for (const [name, suite] of thinned(suites, 2, turn)) describe(name, suite)
}

describe('on memory', () => bothSuites(0, () => new MemoryDatastore()))
describe('on flatfs', () => bothSuites(1, () => new FlatfsDatastore(newPath())))
describe('on LevelDB', () => bothSuites(2, () => new LevelDatastore(newPath())))

function useClient(Client, server) {
  const clients = []
  beforeAll(() => void clients.push(new Client(clientConfig(server.endpoint))))
  afterAll(() => clients[0].destroy())
  return () => clients[0]
}

describeWithProgram('on DynamoDB', JAVA, () => {
  const client = useClient(DynamoDBClient, useDynamoDb())
  bothSuites(3, async () => {
    const table = uniqueName()
    await createDynamoDbTable(client(), table)
    return new DynamoDbDatastore(client(), table)
  })
})

describeWithProgram('on S3', S3, () => {
  const client = useClient(S3Client, useS3())
  bothSuites(4, async () => {
    const Bucket = uniqueName()
    await client().send(new CreateBucketCommand({ Bucket }))
    return new S3Datastore(client(), Bucket)
  })
})
