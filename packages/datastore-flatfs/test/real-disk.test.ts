// The simulated disk takes the seam at its word. These tests hold the real one to it.
import fs from 'node:fs'
import { join } from 'node:path'
import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest'
import { bytes } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { DiskThread } from '../src/disk/disk-thread.js'
import { SyncShell } from '../src/disk/sync-shell.js'
import { systemCalls } from '../src/disk/system-calls.js'
import { threadedDisk } from '../src/disk/threaded-disk.js'

describe('system calls', () => {
  function traced(call) {
    const names = []
    const spy = new Proxy(fs, { get: (_, name) => names.push(name.replace('Sync', '')) && fs[name] })
    return [systemCalls(spy, [call])[0], names.join(' ')]
  }

  it('flushes a file before it takes its name, and replaces nothing with an unflushed one', () => {
    const folder = tempFolder()
    const to = join(folder, 'file')
    const write = (name, flush) =>
      traced({ op: 'write', path: join(folder, name), bytes: bytes(name), mode: 0o600, flush, to })
    expect(write('first', false)).toEqual([true, 'open write close stat rename'])
    expect(write('second', false)).toEqual([false, 'open write close stat'])
    expect(write('third', true)).toEqual(['first'.length, 'open write fsync close stat rename'])
    expect(fs.readFileSync(to, 'utf8')).toBe('third')
    expect(traced({ op: 'flushFile', path: to })).toEqual([true, 'open fsync close'])
    expect(traced({ op: 'flushFolder', path: folder })).toEqual([true, 'open fsync close'])
  })
})

it.each(['stat', 'flushFolder'])('begins a write before the calls of %s that came after it', async (op) => {
  const path = tempFolder()
  const send = vi.spyOn(DiskThread.prototype, 'send')
  onTestFinished(() => send.mockRestore())
  const others = () => Array.from({ length: 50 }, () => ({ op, path }))
  const calls = [...others(), { op: 'mkdir', path: join(path, 'new'), mode: 0o700 }, ...others()]
  await Promise.all(calls.map((call) => threadedDisk.run([call])))
  expect(send.mock.calls.map(([job]) => job.calls[0].op)).toEqual(calls.map((call) => call.op))
})

describe.runIf(process.platform === 'linux').each([
  ['that calls the system', undefined],
  ['that starts sync', ''],
])('the flusher %s', (_name, call) => {
  const shellFor = (path) => {
    const shell = new SyncShell(path, call)
    onTestFinished(() => shell.end())
    return shell
  }

  it("takes a folder's name as text, and fails once the folder has gone", async () => {
    // In memory, since a flush of the disk would wait for whatever else the machine has written.
    const path = join(tempFolder('/dev/shm'), '$(exit 1) "a b"\nexit 0\n')
    fs.mkdirSync(path)
    const shell = shellFor(path)
    expect([await shell.sync(), await shell.sync()]).toEqual([true, true])
    fs.rmdirSync(path)
    expect([await shell.sync(), await shell.sync()]).toEqual([false, false])
  })

  it('fails rather than hang when its shell has ended', async () => {
    const shell = shellFor(tempFolder())
    shell.end()
    expect([await shell.sync(), await shell.sync()]).toEqual([false, false])
  })
})

it.runIf(process.platform === 'linux' && fs.existsSync('/usr/bin/perl'))(
  'takes a system call that fails for a failed flush',
  async () => {
    const shell = new SyncShell(tempFolder('/dev/shm'), '100000')
    onTestFinished(() => shell.end())
    expect(await shell.sync()).toBe(false)
  },
)

describe.runIf(process.platform === 'linux')('a flush of the file system', () => {
  let machine = null
  let syncfs = null

  beforeEach(async () => {
    machine = { release: '6.1.0', type: 0xef53, dirty: 0, sync: async () => true, events: [] }
    const change = (name, changes) => vi.doMock(name, async (real) => ({ ...(await real()), ...changes }))
    change('node:os', { release: () => machine.release })
    change('node:fs', { readFileSync: () => `Dirty:  ${machine.dirty} kB\nWriteback:  0 kB\n` })
    change('node:fs/promises', {
      statfs: async () => machine,
      open: async () => ({ sync: async () => machine.events.push('fsync'), close() {} }),
    })
    vi.doMock('../src/disk/sync-shell.js', () => ({
      SyncShell: class {
        sync = () => machine.events.push('syncfs') && machine.sync()
        end() {}
      },
    }))
    vi.resetModules()
    syncfs = (await import('../src/disk/syncfs.js')).syncfs
  })

  it('never answers a caller with a flush that began before it asked', async () => {
    let late = null
    machine.sync = async () => {
      late ??= Promise.all([syncfs('/a', 64), syncfs('/a', 64)])
      return true
    }
    expect(await Promise.all([syncfs('/a', 64), syncfs('/a', 64)])).toEqual([true, true])
    expect(await late).toEqual([true, true])
    expect(machine.events).toEqual(['syncfs', 'fsync', 'syncfs', 'fsync'])
  })

  it.each([
    ['on a kernel that hides its failures', { release: '5.7.19' }],
    ['on overlayfs', { type: 0x794c7630 }],
    ['while others have a gigabyte to write', { dirty: 1024 * 1024 }],
    ['if the amount to write is unknown', { dirty: 'some' }],
  ])('is declined %s', async (_, facts) => {
    Object.assign(machine, facts)
    expect([await syncfs('/a', 64), machine.events]).toEqual([false, []])
  })

  it('is declined for every store after one failure, which may have been theirs', async () => {
    machine.sync = async () => false
    expect(await syncfs('/a', 64)).toBe(false)
    machine.sync = async () => true
    expect([await syncfs('/a', 64), await syncfs('/b', 64), machine.events]).toEqual([
      false,
      false,
      ['syncfs'],
    ])
  })
})
