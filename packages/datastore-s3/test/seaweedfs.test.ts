import { ListObjectsV2Command, PutObjectCommand } from '@aws-sdk/client-s3'
import { expect, it } from 'vitest'
import { SEAWEEDFS, SpyClient, uniqueName, useSeaweedFs } from '../../../testing/aws.js'
import { conformanceOfVariants } from '../../../testing/conformance.js'
import { errorOf, fill, key, keysOf, text } from '../../../testing/data.js'
import { describeWithProgram } from '../../../testing/requirements.js'
import { S3Datastore } from '../src/index.js'
import { SPY_HOOKS } from './spy-hooks.js'

describeWithProgram('S3Datastore on SeaweedFS', SEAWEEDFS, () => {
  const server = useSeaweedFs()
  const storeAt = (prefix, folderSafeNames = true, client = server.client) =>
    new S3Datastore(client, server.bucket, { prefix, folderSafeNames })

  conformanceOfVariants(8)('folder-safe names', {
    abilities: { diskUsage: true },
    setup() {
      const [prefix, spy] = [uniqueName(), new SpyClient(server.client)]
      const another = () => storeAt(prefix, true, spy)
      return Object.assign(another(), { spy, another })
    },
    ...SPY_HOOKS,
  })

  // These names are a stored format. Never change them.
  it('writes and reads the folder-safe names that the manual gives', async () => {
    const NAMES = {
      '/': 'r/%~value',
      '/a': 'r/a~value',
      '/a/b c': 'r/a/b%20c~value',
      '/a~value/b': 'r/a%7Evalue/b~value',
      '/.uploads/é': 'r/%2Euploads/%C3%A9~value',
      '/a.versions/b': 'r/a%2Eversions/b~value',
      [`/${'k'.repeat(80)}`]: `r/${'k'.repeat(80)}~value`,
      [`/${'k'.repeat(256)}`]: `r/${`${'k'.repeat(80)}~/`.repeat(3)}${'k'.repeat(16)}~value`,
    }
    const store = await fill(storeAt('r'), ...Object.keys(NAMES))
    const { Contents } = await server.client.send(
      new ListObjectsV2Command({ Bucket: server.bucket, Prefix: 'r/' }),
    )
    expect(Contents.map(({ Key }) => Key).sort()).toEqual(Object.values(NAMES).sort())
    expect(await keysOf(store)).toEqual(Object.keys(NAMES).sort())
    for (const path of Object.keys(NAMES)) expect(text(await store.get(key(path)))).toBe(path)
  })

  it('does not take a folder for a value', async () => {
    const store = await fill(storeAt(uniqueName()), '/a/b')
    expect(await errorOf(store.get(key('/a')))).toMatchObject({ code: 'ERR_NOT_FOUND' })
  })

  it.each([
    [true, /object ".*\/a~value" was written with folderSafeNames. Set that option/],
    [false, /object ".*\/a" was written without folderSafeNames. Leave out that option/],
  ])('refuses to open or list with the other setting what was written with %s', async (setting, message) => {
    const prefix = uniqueName()
    const stray = { Bucket: server.bucket, Key: `${prefix}/a b`, Body: 'x' }
    await server.client.send(new PutObjectCommand(stray))
    await (await fill(storeAt(prefix, setting), '/a')).open()

    const wrong = storeAt(prefix, !setting)
    const refusal = { message: expect.stringMatching(message) }
    expect(await errorOf(wrong.open())).toMatchObject({ code: 'ERR_OPEN_FAILED', ...refusal })
    expect(await errorOf(keysOf(wrong))).toMatchObject(refusal)
  })
})
