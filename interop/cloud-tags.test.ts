import { DynamoDBClient } from '@aws-sdk/client-dynamodb'
import { CreateBucketCommand, S3Client } from '@aws-sdk/client-s3'
import { LeaseLock, NamespaceDatastore } from '@stowage/datastore-core'
import { createDynamoDbTable, DynamoDbDatastore } from '@stowage/datastore-dynamodb'
import { S3Datastore } from '@stowage/datastore-s3'
import { Repo } from '@stowage/repo'
import { mfs, unixfs } from '@stowage/unixfs'
import { expect, it } from 'vitest'
import { clientConfig, JAVA_AND_S3, uniqueName, useDynamoDb, useS3 } from '../testing/aws.js'
import { key } from '../testing/data.js'
import { describeWithProgram } from '../testing/requirements.js'
import {
  AFTER_REOPENING,
  afterReopening,
  BEFORE_REOPENING,
  beforeReopening,
} from '../testing/tag-scenario.js'

describeWithProgram('tags in the cloud', JAVA_AND_S3, () => {
  const [dynamo, s3] = [useDynamoDb(), useS3()]

  it.each([
    ['DynamoDB', 'S3'],
    ['DynamoDB', 'DynamoDB'],
    ['S3', 'S3'],
  ])(
    'keep their DAGs and trees, with the datastore in %s and the blocks in %s',
    async (datastore, blocks) => {
      const name = uniqueName()
      const tables = new DynamoDBClient(clientConfig(dynamo.endpoint))
      const buckets = new S3Client(clientConfig(s3.endpoint))
      const keySchema = { partitionKey: 'pk', sortKey: 'sk' }
      await createDynamoDbTable(tables, name, keySchema)
      await buckets.send(new CreateBucketCommand({ Bucket: name }))

      // The second holder shares no object with the first, so all that it knows comes from the servers.
      function newRepo() {
        const table = new DynamoDbDatastore(tables, name, { ...keySchema, allowScans: false })
        const storeOf = (service, role) =>
          service === 'S3'
            ? new S3Datastore(buckets, name, { prefix: role })
            : new NamespaceDatastore(table, key(`/${role}`))
        return new Repo(name, {
          lock: new LeaseLock(table),
          storageBackends: {
            root: storeOf(datastore, 'root'),
            keys: storeOf(datastore, 'keys'),
            datastore: storeOf(datastore, 'datastore'),
            blocks: storeOf(blocks, 'blocks'),
          },
        })
      }

      await using first = newRepo()
      await first.init()
      await first.open()
      expect(await beforeReopening(first, { unixfs, mfs })).toEqual(BEFORE_REOPENING)
      await first.close()

      await using second = newRepo()
      await second.open()
      expect(await afterReopening(second, { unixfs, mfs })).toEqual(AFTER_REOPENING)
    },
  )
})
