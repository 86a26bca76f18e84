import fs from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { tempFolder } from '../../../testing/folders.js'
import { systemCalls } from '../src/system-calls.js'

it('keeps the code of a failure that it meets in looking for a broken link', () => {
  const folder = join(tempFolder(), 'lock')
  // Another process puts a file in the place of the missing folder, just after the call has failed.
  function unlinkSync(path) {
    try {
      fs.unlinkSync(path)
    } finally {
      fs.writeFileSync(folder, '')
    }
  }
  const lstatSync = (path) => fs.lstatSync(path)
  const [outcome] = systemCalls({ ...fs, unlinkSync, lstatSync }, [
    { op: 'unlink', path: join(folder, 'tag') },
  ])
  expect(outcome.failure).toMatchObject({ code: 'ENOTDIR', message: expect.stringContaining('lstat') })
})
