import { S3Client } from '@aws-sdk/client-s3'
import { expect, it } from 'vitest'
import { all, bytes, errorOf, key, keysOf } from '../../../testing/data.js'
import { STALLS, stalledClient } from '../../../testing/stalled-server.js'
import { S3Datastore } from '../src/index.js'

it("with the manual's timeouts, fails every call and closes, wherever the server stops answering", async () => {
  const stalls = Object.entries(STALLS).map(async ([where, stall]) => {
    const client = await stalledClient(S3Client, 'docs/s3.md', stall)
    const store = new S3Datastore(client, 'bucket')
    const calls = [
      new S3Datastore(client, 'bucket').open(),
      store.get(key('/a')),
      keysOf(store),
      store.put(key('/b'), bytes('b')),
      store.put(key('/large'), new Uint8Array(2 ** 24)),
      store.delete(key('/c')),
      all(store.deleteMany([key('/d'), key('/e')])),
      // The headers are all of the answer to HEAD.
      ...(where.startsWith('before') ? [store.has(key('/a'))] : []),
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

it('lets a signal end the read of a body that drips for ever', async () => {
  const stop = new AbortController()
  const drip = (_, response) => {
    let sent = 0
    response.writeHead(200, { 'x-amz-checksum-crc32': 'AAAAAA==' })
    const timer = setInterval(() => (++sent === 5 ? stop.abort() : response.write('x')), 20)
    response.on('close', () => clearInterval(timer))
  }
  const store = new S3Datastore(await stalledClient(S3Client, 'docs/s3.md', drip), 'bucket')
  expect(await errorOf(store.get(key('/a'), stop))).toMatchObject({ code: 'ERR_ABORTED' })
  await store.close()
})
