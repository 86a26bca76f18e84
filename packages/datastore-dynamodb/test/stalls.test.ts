import { DynamoDBClient } from '@aws-sdk/client-dynamodb'
import { expect, it } from 'vitest'
import { all, bytes, errorOf, key, keysOf } from '../../../testing/data.js'
import { STALLS, stalledClient } from '../../../testing/stalled-server.js'
import { createDynamoDbTable, DynamoDbDatastore } from '../src/index.js'

it("with the manual's timeouts, fails every call and closes, wherever the server stops answering", async () => {
  const stalls = Object.entries(STALLS).map(async ([where, stall]) => {
    const client = await stalledClient(DynamoDBClient, 'docs/dynamodb.md', stall)
    const store = new DynamoDbDatastore(client, 'table')
    const calls = [
      createDynamoDbTable(client, 'table'),
      new DynamoDbDatastore(client, 'table').open(),
      store.get(key('/a')),
      store.has(key('/a')),
      all(store.getMany([key('/a')])),
      keysOf(store),
      store.put(key('/b'), bytes('b')),
      store.compareAndSwap(key('/c'), null, bytes('c')),
      all(store.deleteMany([key('/d'), key('/e')])),
    ]
    for (const error of await Promise.all(calls.map(errorOf)))
      expect(error, where).toMatchObject({
        code: expect.stringMatching(/_FAILED$/),
        message: expect.stringMatching(/timed out/),
      })
    await store.close()
  })
  await Promise.all(stalls)
})
