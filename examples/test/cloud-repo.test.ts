import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { DynamoDBClient } from '@aws-sdk/client-dynamodb'
import { CreateBucketCommand, S3Client } from '@aws-sdk/client-s3'
import { NamespaceDatastore } from '@stowage/datastore-core'
import { createDynamoDbTable, DynamoDbDatastore } from '@stowage/datastore-dynamodb'
import { S3Datastore } from '@stowage/datastore-s3'
import { Repo } from '@stowage/repo'
import { expect, it, vi } from 'vitest'
import { clientConfig, JAVA_AND_S3, uniqueName, useDynamoDb, useS3 } from '../../testing/aws.js'
import { collected, hashesOf, pinned, pinsOf, stored, tree } from '../../testing/dags.js'
import { block, key } from '../../testing/data.js'
import { PROJECT, tempFolder } from '../../testing/folders.js'
import { start } from '../../testing/processes.js'
import { describeWithProgram } from '../../testing/requirements.js'

describeWithProgram('a repo in S3 and DynamoDB', JAVA_AND_S3, () => {
  const [dynamo, s3] = [useDynamoDb(), useS3()]

  async function firstHolder() {
    const disk = tempFolder()
    const env = {
      DYNAMODB_ENDPOINT: dynamo.endpoint,
      S3_ENDPOINT: s3.endpoint,
      REPO_NAME: uniqueName(),
      LEASE_MS: '4000',
      HOME: disk,
      TMPDIR: disk,
      NODE_NO_WARNINGS: '1',
    }
    async function launch() {
      const app = start(process.execPath, [join(PROJECT, 'examples/cloud-repo.js')], { env, cwd: disk })
      return { ...app, greeting: await app.nextLine() }
    }
    const takeOver = () =>
      vi.waitFor(
        async () => {
          const app = await launch()
          expect(app.greeting).toMatch(/^Opened/)
          return app
        },
        { timeout: 40_000, interval: 500 },
      )

    const first = await launch()
    expect(first.greeting).toMatch(/^Opened 12D3KooW\w+ with 0 blocks$/)
    first.send('hello')
    expect(await first.nextLine()).toBe(`Stored ${block('hello').cid}`)
    return { first, launch, takeOver, disk }
  }

  it('refuses a second process, hands over to it once the first is killed, and uses no local disk', async () => {
    const { first, launch, takeOver, disk } = await firstHolder()
    expect((await launch()).greeting).toMatch(
      new RegExp(`^Stopped: .* is locked by process ${first.child.pid} on `),
    )
    await first.kill()
    const second = await takeOver()
    expect(second.greeting).toBe(first.greeting.replace('0 blocks', '1 blocks'))
    second.child.stdin.end()
    expect([await second.exited, readdirSync(disk)]).toEqual([[0, null], []])
    expect((await launch()).greeting).toBe(second.greeting)
  })

  it('is moved there with its pins, collects garbage there, and is moved back', async () => {
    const name = uniqueName()
    const tables = new DynamoDBClient(clientConfig(dynamo.endpoint))
    const buckets = new S3Client(clientConfig(s3.endpoint))
    const keySchema = { partitionKey: 'pk', sortKey: 'sk' }
    await createDynamoDbTable(tables, name, keySchema)
    await buckets.send(new CreateBucketCommand({ Bucket: name }))

    await using repo = new Repo(join(tempFolder(), 'repo'))
    await repo.init()
    await repo.open()
    const old = await pinned(repo, tree('old'))
    await repo.close()
    const table = new DynamoDbDatastore(tables, name, { ...keySchema, allowScans: false })
    await repo.convert({
      blocks: new S3Datastore(buckets, name),
      datastore: new NamespaceDatastore(table, key('/datastore')),
    })

    await repo.open()
    const kept = await pinned(repo, tree('kept'), { name: 'mine', expiresAt: new Date(4e12) })
    await expect(repo.blocks.delete(old.inner.cid)).rejects.toMatchObject({ code: 'ERR_BLOCK_PINNED' })
    await repo.pins.rm(old.cid)
    expect(await collected(repo)).toEqual(hashesOf(old.blocks))
    await repo.close()

    await repo.convert({ blocks: 'flatfs', datastore: 'levelds' })
    await repo.open()
    expect([await pinsOf(repo, { name: 'mine' }), await stored(repo)]).toEqual([
      [`${kept.cid} recursive`],
      hashesOf(kept.blocks),
    ])
  })

  it('lets a holder that was paused past its lease write nothing more', async () => {
    const { first, launch, takeOver } = await firstHolder()
    first.child.kill('SIGSTOP')
    first.send('too late')
    const second = await takeOver()
    first.child.kill('SIGCONT')
    expect(await first.nextLine()).toMatch(/^Stopped: .* lost its lock/)
    await first.exited
    expect((await launch()).greeting).toContain(`locked by process ${second.child.pid} on `)
    second.child.stdin.end()
    await second.exited
    expect((await launch()).greeting).toMatch(/with 1 blocks$/)
  })
})
