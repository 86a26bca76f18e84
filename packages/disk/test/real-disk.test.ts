// The simulated disk takes the seam at its word. These tests hold the real one to it.
import fs from 'node:fs'
import { join } from 'node:path'
import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest'
import { bytes } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { runOrThrow } from '../src/local-disk.js'
import { SyncShell } from '../src/syncfs/sync-shell.js'
import { systemCalls } from '../src/system-calls.js'
import { DiskThread } from '../src/threads/disk-thread.js'
import { threadedDisk } from '../src/threads/threaded-disk.js'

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

it('appends to a file that exists, and never through a link', async () => {
  const [path, link, missing] = ['file', 'link', 'missing'].map((name) => join(tempFolder(), name))
  fs.writeFileSync(path, 'one')
  fs.symlinkSync(path, link)
  const append = (path) => runOrThrow({ op: 'append', path, bytes: bytes(' two') })
  await append(path)
  await expect(append(link)).rejects.toMatchObject({ code: 'ELOOP' })
  await expect(append(missing)).rejects.toMatchObject({ code: 'ENOENT' })
  expect(fs.readFileSync(path, 'utf8')).toBe('one two')
})

it("refreshes a folder's time", async () => {
  const path = tempFolder()
  const made = fs.statSync(path).mtimeMs
  fs.utimesSync(path, 0, 0)
  await runOrThrow({ op: 'touch', path })
  expect(fs.statSync(path).mtimeMs).toBeGreaterThan(made - 1000)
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

function shellFor(path, call) {
  const fd = fs.openSync(path)
  const shell = new SyncShell(path, fd, call)
  fs.closeSync(fd)
  onTestFinished(() => shell.end())
  return shell
}

describe.runIf(process.platform === 'linux').each([
  ['that calls the system', undefined, fs.existsSync('/usr/bin/perl') ? 'flushed' : 'unverified'],
  ['that starts sync', '', 'unverified'],
])('the flusher %s', (_name, call, success) => {
  it("takes a folder's name as text", async () => {
    // In memory, since a flush of the disk would wait for whatever else the machine has written.
    const path = join(tempFolder('/dev/shm'), '$(exit 1) "a b"\nexit 0\n')
    fs.mkdirSync(path)
    const shell = shellFor(path, call)
    expect([await shell.sync(), await shell.sync()]).toEqual([success, success])
  })

  it('fails rather than hang when its shell has ended', async () => {
    const shell = shellFor(tempFolder(), call)
    shell.end()
    expect([await shell.sync(), await shell.sync()]).toEqual(['broken', 'broken'])
  })
})

it.runIf(process.platform === 'linux')('takes a sync program that fails for a failed flush', async () => {
  const path = tempFolder('/dev/shm')
  const shell = shellFor(path, '')
  fs.rmdirSync(path)
  expect(await shell.sync()).toBe('broken')
})

it.runIf(process.platform === 'linux' && fs.existsSync('/usr/bin/perl'))(
  'takes a system call that fails for a failed flush',
  async () => {
    expect(await shellFor(tempFolder('/dev/shm'), '100000').sync()).toBe('broken')
  },
)

describe.runIf(process.platform === 'linux')('a flush of the file system', () => {
  let machine = null
  let Syncfs = null

  beforeEach(async () => {
    machine = { release: '6.1.0', type: 0xef53, dirty: 0, sync: async () => 'flushed', events: [] }
    const change = (name, changes) => vi.doMock(name, async (real) => ({ ...(await real()), ...changes }))
    change('node:os', { release: () => machine.release })
    change('node:fs', {
      readFileSync: () => `Dirty:  ${machine.dirty} kB\nWriteback:  0 kB\n`,
      openSync: () => 3,
      closeSync() {},
      fsync: (_fd, done) => done(null, machine.events.push('fsync')),
    })
    change('node:fs/promises', { statfs: async () => machine })
    vi.doMock('../src/syncfs/sync-shell.js', () => ({
      SyncShell: class {
        sync = () => machine.events.push('syncfs') && machine.sync()
        end() {}
      },
    }))
    vi.resetModules()
    Syncfs = (await import('../src/syncfs/syncfs.js')).Syncfs
  })

  it('never answers a caller with a flush that began before it asked', async () => {
    const syncfs = new Syncfs('/a')
    let late = null
    machine.sync = async () => {
      late ??= Promise.all([syncfs.flush(64), syncfs.flush(64)])
      return 'flushed'
    }
    expect(await Promise.all([syncfs.flush(64), syncfs.flush(64)])).toEqual([true, true])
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
    expect([await new Syncfs('/a').flush(64), machine.events]).toEqual([false, []])
  })

  it('promises nothing where another process may have been told of a failure', async () => {
    machine.sync = async () => 'unverified'
    expect(await new Syncfs('/a').flush(64)).toBe(false)
  })

  it.each([
    ['broken', undefined],
    [new Error('EIO'), new Error('EIO')],
  ])(
    'is declined for every store after the outcome %s, and for its own for good',
    async (outcome, failure) => {
      const syncfs = new Syncfs('/a')
      machine.sync = async () => outcome
      expect([await syncfs.flush(64), syncfs.failure]).toEqual([false, failure])
      machine.sync = async () => 'flushed'
      expect(await new Syncfs('/b').flush(64)).toBe(false)
      const clock = vi.spyOn(performance, 'now').mockReturnValue(Infinity)
      onTestFinished(() => clock.mockRestore())
      expect([await syncfs.flush(64), machine.events]).toEqual([false, ['syncfs']])
    },
  )
})
