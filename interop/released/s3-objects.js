import { writeFileSync } from 'node:fs'
import { S3Datastore } from '@stowage/datastore-s3'
import { Key } from '@stowage/interface-datastore'
import { ODD_KEYS } from './contents.js'

/** The options of two stores in one bucket. */
export const S3_STORES = [{ prefix: 'plain' }, { prefix: 'safe', folderSafeNames: true }]

/** A segment that is too long for a file's name. */
export const LONG_KEY = new Key(`/${'é'.repeat(130)}`)

/** Writes the objects that those stores put, as JSON: each name with its bytes in base64. */
export async function writeS3Objects(path) {
  const objects = {}
  const recorder = {
    async send({ input }) {
      if (input.Body) objects[input.Key] = Buffer.from(input.Body).toString('base64')
      return {}
    },
  }
  for (const options of S3_STORES) {
    const store = new S3Datastore(recorder, 'bucket', options)
    for (const key of [...ODD_KEYS, LONG_KEY]) await store.put(key, key.uint8Array())
  }
  writeFileSync(path, `${JSON.stringify(objects, null, 2)}\n`)
}
