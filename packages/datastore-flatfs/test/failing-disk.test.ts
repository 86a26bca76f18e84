// A real ext4 whose drive fails to write, which shows what Linux tells, and to whom. It takes root and a loop device.
import { spawnSync } from 'node:child_process'
import { describe, it } from 'vitest'
import { PROJECT, tempFolder } from '../../../testing/folders.js'
import { run } from '../../../testing/processes.js'

// The drive is a file on a small tmpfs. Only the scenario's process sees either, and both go when it ends.
const MOUNT = `set -e; mount -t tmpfs -o size=24m drive "$TOP"; head -c 16M /dev/zero > "$TOP/image"
  mkfs.ext4 -q -b 4096 -E nodiscard,lazy_itable_init=0 "$TOP/image"; fallocate -l 16M "$TOP/image"
  mkdir "$TOP/disk"; mount -o loop "$TOP/image" "$TOP/disk"; exec "$@"`

const PRELUDE = `
  import assert from 'node:assert/strict'
  import { execFileSync, spawnSync } from 'node:child_process'
  import { randomBytes } from 'node:crypto'
  import fs from 'node:fs'
  import { FlatfsDatastore, FsDatastore } from '@stowage/datastore-flatfs'
  import { LevelDatastore } from '@stowage/datastore-level'
  import { Key } from '@stowage/interface-datastore'
  const { TOP } = process.env
  const [disk, path] = [TOP + '/disk', TOP + '/disk/store']
  const names = Array.from({ length: 10 }, (_, n) => new Key('/' + n + 'ABC'))
  // For files under 64 KiB, ext4 keeps blocks aside that are not free, and so would not fail.
  const value = new Uint8Array(randomBytes(131_072))
  const putAll = (store) => Promise.all(names.map((name) => store.put(name, value)))

  /** Until it is mended, the drive cannot write the blocks that are free at this moment. */
  function breakDrive() {
    execFileSync('sync', ['-f', disk])
    execFileSync('fstrim', [disk])
    assert.throws(() => { for (;;) fs.appendFileSync(TOP + '/filler', Buffer.alloc(65536)) }, { code: 'ENOSPC' })
    return () => fs.rmSync(TOP + '/filler')
  }

  async function isOnTheDrive(store) {
    await store.close()
    execFileSync('umount', [disk])
    execFileSync('mount', ['-o', 'loop', TOP + '/image', disk])
    await store.open()
    for (const name of names) assert.ok(Buffer.from(value).equals(await store.get(name)))
    await store.close()
  }`

const launch = (...command) => [
  'unshare',
  ['--mount', 'sh', '-c', MOUNT, 'sh', ...command],
  { cwd: PROJECT, env: { ...process.env, TOP: tempFolder() } },
]
function scenario({ skip }, body) {
  if (spawnSync(...launch('true')).status !== 0) skip('a loop device cannot be mounted')
  return run(...launch(process.execPath, '--input-type=module', '--eval', `${PRELUDE}\n${body}`))
}

describe.runIf(process.platform === 'linux')('on a drive that fails to write', () => {
  it.for([
    ['FlatfsDatastore', true],
    ['FlatfsDatastore', false],
    ['FsDatastore', true],
  ])(
    '%s with syncfs %s fails each sync() until the data is written again, though another process heard first',
    ([Store, syncfs], context) =>
      scenario(
        context,
        `const make = () => new ${Store}(path, { sync: false, syncfs: ${syncfs} })
        const first = make()
        await first.open()
        await first.put(new Key('/ABC'), value)
        await first.sync()
        const mend = breakDrive()
        await putAll(first)
        assert.notEqual(spawnSync('sync', ['-f', disk]).status, 0)
        mend()
        for (const _ of [1, 2]) await assert.rejects(first.sync(), /until each is written again/)
        await first.close()
        const second = make()
        await second.open()
        await assert.rejects(second.sync(), /until each is written again/)
        await putAll(second)
        await second.sync()
        await isOnTheDrive(second)`,
      ),
  )

  it('LevelDB writes its log again from memory, when the system has dropped what it could not write', (context) =>
    scenario(
      context,
      `const store = new LevelDatastore(path, { sync: false })
      await store.open()
      const mend = breakDrive()
      await putAll(store)
      await assert.rejects(store.sync())
      mend()
      const log = fs.readdirSync(path).find((name) => name.endsWith('.log'))
      execFileSync('dd', ['if=' + path + '/' + log, 'iflag=nocache', 'count=0', 'status=none'])
      await store.sync()
      await isOnTheDrive(store)`,
    ))
})
