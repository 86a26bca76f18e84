import { readdirSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, it } from 'vitest'
import { tempFolder } from '../testing/folders.js'
import { stowage } from '../testing/stowage.js'
import { thinned, upTo } from '../testing/sweeps.js'
import { describeWithKubo, Kubo } from './kubo.js'

const LONG = { timeout: 300_000 }

const newCopy = () => new Kubo(join(tempFolder(), 'backup'))
const backUp = async (kubo, copy, options) => {
  const { stdout, ...rest } = await stowage(['--repo', kubo.path, '--json', 'backup', copy.path], options)
  return { ...rest, ...JSON.parse(String(stdout) || '{}') }
}
const contentOf = (version) =>
  upTo(60)
    .map((n) => `line ${n} of version ${version}\n`)
    .join('')

function fileWith(text, folder = tempFolder()) {
  writeFileSync(join(folder, 'file'), text)
  return join(folder, 'file')
}

describeWithKubo('a backup of a repo that Kubo', () => {
  it.each(['flatfs', 'pebbleds', 'badgerds'])(
    'is adding to and collecting, on %s, is whole for Kubo',
    LONG,
    async (profile) => {
      const [kubo, copy] = [await Kubo.init(profile), newCopy()]
      await kubo.text('key', 'gen', 'site')
      const keys = await kubo.lines('key', 'list', '-l')
      await kubo.daemon()
      let [version, last, isDone] = [0, undefined, false]
      const step = async () => {
        const content = contentOf(version + 1)
        const [{ Hash }] = await kubo.rpc(`add?chunker=size-100&pin-name=${version + 1}`, content)
        await kubo.rpc('files/write?arg=/file&create=true&truncate=true', `in MFS: ${content}`)
        if (last !== undefined) await kubo.rpc(`pin/rm?arg=${last}`)
        last = Hash
        version++
        await kubo.rpc('repo/gc')
      }
      await step()
      const writing = (async () => {
        while (!isDone) await step()
      })()
      try {
        for (const _ of thinned(upTo(10), 5)) {
          const acknowledged = version
          await backUp(kubo, copy)
          await stowage(['--repo', copy.path, 'verify'])
          expect(await copy.text('repo', 'verify')).toMatch(/all blocks validated/)
          await copy.text('repo', 'gc')
          expect(await copy.text('pin', 'verify')).toBe('')
          const pins = (await copy.lines('pin', 'ls', '-t', 'recursive', '--names'))
            .map((line) => line.split(' '))
            .filter(([, , name]) => name)
          const versions = pins.map(([, , name]) => Number(name)).sort((a, b) => a - b)
          expect([[versions[0]], [versions[0], versions[0] + 1]]).toContainEqual(versions)
          expect(versions[0]).toBeGreaterThanOrEqual(acknowledged)
          for (const [cid, , name] of pins) expect(await copy.text('cat', cid)).toBe(contentOf(name).trim())
          if ((await copy.text('files', 'ls')) !== '')
            expect(await copy.text('files', 'read', '/file')).toMatch(/^(in MFS: line 0|$)/)
        }
      } finally {
        isDone = true
        await writing
      }
      expect(await copy.lines('key', 'list', '-l')).toEqual(keys)
      expect(readdirSync(copy.path)).not.toContain('api')
      await stowage(['--repo', copy.path, 'gc'])
    },
  )

  it('reads from files outside it has their blocks', async () => {
    const [kubo, copy] = [await Kubo.init(), newCopy()]
    await kubo.text('config', '--json', 'Experimental.FilestoreEnabled', 'true')
    const file = fileWith(contentOf(1), dirname(kubo.path))
    const cid = await kubo.text('add', '-Q', '--nocopy', '--chunker=size-500', file)
    await backUp(kubo, copy)
    rmSync(file)
    await stowage(['--repo', copy.path, 'verify'])
    expect(await copy.text('cat', cid)).toBe(contentOf(1).trim())
    expect(await backUp(kubo, newCopy(), { mayFail: true })).toMatchObject({
      code: 5,
      stderr: expect.stringContaining('is gone'),
    })
  })

  it('has restored and added to is not replaced', async () => {
    const [kubo, copy] = [await Kubo.init(), newCopy()]
    await backUp(kubo, copy)
    await (await new Kubo(copy.path).daemon()).kill('SIGTERM')
    const cid = await copy.text('add', '-Q', fileWith('added after the restore'))
    expect(await backUp(kubo, copy, { mayFail: true })).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('has been changed'),
    })
    expect(await copy.text('cat', cid)).toBe('added after the restore')
  })

  it('has given an empty datastore keeps its pins', async () => {
    const [kubo, copy] = [await Kubo.init(), newCopy()]
    const cid = await kubo.text('add', '-Q', fileWith('kept'))
    await backUp(kubo, copy)
    rmSync(join(kubo.path, 'datastore'), { recursive: true })
    await kubo.text('pin', 'ls')
    expect(await backUp(kubo, copy, { mayFail: true })).toMatchObject({
      code: 5,
      stderr: expect.stringContaining('emptied'),
    })
    expect(await copy.text('pin', 'ls', cid)).toBe(`${cid} recursive`)
  })
})
