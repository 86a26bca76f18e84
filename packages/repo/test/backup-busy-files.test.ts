import { appendFileSync, readdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it, onTestFinished, vi } from 'vitest'
import { errorOf } from '../../../testing/data.js'
import { replaceDisk, runOnDisk } from '../../../testing/seam.js'
import { newFolder, restored } from './backups.js'
import { opened, read, write } from './repos.js'

const snapshots = vi.hoisted(() => ({ before: () => {} }))
vi.mock('@stowage/datastore-readers/internal', async (original) => {
  const real = await original()
  const snapshotsOf = (...args) => {
    const take = real.snapshotsOf(...args)
    return (atMoment) => {
      snapshots.before()
      return take(atMoment)
    }
  }
  return { ...real, snapshotsOf }
})

/** Runs `act` before each change that a backup makes to the files of its next moment. */
function whileCopying(act) {
  onTestFinished(
    replaceDisk((calls) => {
      if (calls.some(({ path }) => path?.includes('.stowage-backup/next/'))) act()
      return runOnDisk(calls)
    }),
  )
}

it('has the small files of its moment, although they change, come and go all through the copying', async () => {
  const [repo, path] = [await opened(), newFolder()]
  const config = read(repo, 'config')
  write(repo, 'keystore/key_0', 'key 0')
  let count = 0
  whileCopying(() => {
    appendFileSync(join(repo.path, 'config'), ' ')
    rmSync(join(repo.path, `keystore/key_${count++}`))
    write(repo, `keystore/key_${count}`, `key ${count}`)
  })
  await repo.backup(path)
  expect(count).toBeGreaterThan(2)
  expect(read({ path }, 'config')).toBe(config)
  expect(readdirSync(join(path, 'keystore'))).toEqual(['key_0'])
  expect(read({ path }, 'keystore/key_0')).toBe('key 0')
})

it('takes a later moment if a large file changes while it is copied', async () => {
  const [repo, path] = [await opened(), newFolder()]
  write(repo, 'large', 'a'.repeat(2 ** 21))
  let count = 0
  whileCopying(() => count++ === 0 && appendFileSync(join(repo.path, 'large'), 'b'))
  await repo.backup(path)
  expect(read({ path }, 'large').slice(-2)).toBe('ab')
  expect(await repo.backup(path)).toMatchObject({ path })
})

it('names a large file that changes whenever it is copied', async () => {
  const repo = await opened()
  write(repo, 'large', 'a'.repeat(2 ** 21))
  whileCopying(() => appendFileSync(join(repo.path, 'large'), 'b'))
  expect((await errorOf(repo.backup(newFolder()))).message).toMatch(
    /large changes faster than it can be copied/,
  )
})

it('names a file that never rests, without copying anything, and leaves the earlier backup', async () => {
  const [repo, path] = [await opened(), newFolder()]
  await repo.backup(path)
  const before = await restored(path, { readOnly: true })
  let [attempts, changes] = [0, 0]
  whileCopying(() => changes++)
  snapshots.before = () => {
    appendFileSync(join(repo.path, 'service.log'), 'line\n')
    if (++attempts % 2 === 0) appendFileSync(join(repo.path, 'config'), ' ')
  }
  const error = await errorOf(repo.backup(path))
  snapshots.before = () => {}
  expect(error.message).toContain(`${join(repo.path, 'service.log')} changes faster than it can be copied`)
  expect(changes).toBe(0)
  expect(await restored(path, { readOnly: true })).toEqual(before)
})
