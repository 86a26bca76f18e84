// A repo with nothing on the local disk: blocks in S3, and the rest, its lock included, in DynamoDB.
//
//   DYNAMODB_ENDPOINT=http://127.0.0.1:8000 S3_ENDPOINT=http://127.0.0.1:9000 node examples/cloud-repo.js
//
// It stores each line of its input as a block, and holds the repo until the input ends. It is set up for
// servers on this machine. For Amazon's, give the clients your own region and credentials.
import { createInterface } from 'node:readline'
import { DynamoDBClient } from '@aws-sdk/client-dynamodb'
import { CreateBucketCommand, S3Client } from '@aws-sdk/client-s3'
import { CachedDatastore, LeaseLock, NamespaceDatastore } from '@stowage/datastore-core'
import { createDynamoDbTable, DynamoDbDatastore } from '@stowage/datastore-dynamodb'
import { S3Datastore } from '@stowage/datastore-s3'
import { DatastoreError, Key } from '@stowage/interface-datastore'
import { Repo } from '@stowage/repo'
import { CID } from 'multiformats/cid'
import * as raw from 'multiformats/codecs/raw'
import { sha256 } from 'multiformats/hashes/sha2'

const {
  DYNAMODB_ENDPOINT,
  S3_ENDPOINT,
  REPO_NAME: name = 'stowage-example',
  LEASE_MS = '10000',
} = process.env
if (!DYNAMODB_ENDPOINT || !S3_ENDPOINT) {
  console.error('Set DYNAMODB_ENDPOINT and S3_ENDPOINT.')
  process.exit(2)
}
process.env.AWS_EC2_METADATA_DISABLED = 'true'
const local = {
  region: 'us-east-1',
  credentials: { accessKeyId: 'dummy', secretAccessKey: 'dummy' },
  // Without these a call can wait for ever, and close() waits for every write that is in flight.
  requestHandler: { connectionTimeout: 2500, socketTimeout: 2500 },
}
const dynamo = new DynamoDBClient({ ...local, endpoint: DYNAMODB_ENDPOINT })
const s3 = new S3Client({ ...local, endpoint: S3_ENDPOINT, forcePathStyle: true })

const keySchema = { partitionKey: 'pk', sortKey: 'sk' }
await createDynamoDbTable(dynamo, name, keySchema)
await s3.send(new CreateBucketCommand({ Bucket: name })).catch((error) => {
  if (!error.name.startsWith('BucketAlready')) throw error
})

// Each role gets a partition, so no query has to scan the table.
const table = new DynamoDbDatastore(dynamo, name, { ...keySchema, allowScans: false })
const partition = (role) => new NamespaceDatastore(table, new Key(role))
const repo = new Repo(name, {
  lock: new LeaseLock(table, { ttl: Number(LEASE_MS) }),
  storageBackends: {
    root: partition('root'),
    keys: partition('keys'),
    datastore: partition('datastore'),
    blocks: new CachedDatastore(new S3Datastore(s3, name, { prefix: 'blocks' })),
  },
})

try {
  if (!(await repo.exists())) await repo.init()
  await repo.open()
  console.log(
    `Opened ${await repo.config.get('Identity.PeerID')} with ${(await repo.stat()).numObjects} blocks`,
  )
  const lines = createInterface({ input: process.stdin })
  // Closing frees the lease, so that the next start need not wait for it.
  process.once('SIGINT', () => lines.close())
  for await (const line of lines) {
    const bytes = new TextEncoder().encode(line)
    console.log(`Stored ${await repo.blocks.put(CID.createV1(raw.code, await sha256.digest(bytes)), bytes)}`)
  }
} catch (error) {
  if (!(error instanceof DatastoreError)) throw error
  console.log(`Stopped: ${error.message}`)
  process.exitCode = 1
} finally {
  await repo.close()
  process.stdin.destroy()
}
