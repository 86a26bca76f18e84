import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { Repo } from '@stowage/repo'
import { expect, it } from 'vitest'
import { snapshot, tempFolder } from '../testing/folders.js'
import { stowage } from '../testing/stowage.js'
import { describeWithKubo, Kubo } from './kubo.js'

const run = async ({ path }, args, input) =>
  String((await stowage(['--repo', path, ...args.split(' ')], { input })).stdout).trim()

async function expectRefused(kubo, message) {
  const files = () => snapshot(kubo.path).filter(([path]) => path !== 'repo.lock')
  const before = files()
  await expect(kubo.text('repo', 'gc')).rejects.toThrow(message)
  expect(files()).toEqual(before)
}

describeWithKubo('a conversion to the packed store', () => {
  it('shuts Kubo out, and the way back gives it the pins, the tags and MFS', async () => {
    const kubo = await Kubo.init()
    const pinned = await run(kubo, 'add -Q --pin-name mine --chunker size-4', 'pinned before')
    await kubo.text('files', 'mkdir', '/folder')
    const onProgress = ({ count }) => expect(count).toBeLessThan(3)
    await expect(
      new Repo(kubo.path).convert({ blocks: 'pack', batchBlocks: 2, onProgress }),
    ).rejects.toThrow()
    await expectRefused(kubo, /does not match the repo's datastore_spec/)
    await run(kubo, 'convert --blocks pack')
    await expectRefused(kubo, /unknown datastore type: pack/)

    const tagged = await run(kubo, 'add -Q --pin=false --chunker size-4', 'tagged while packed')
    await run(kubo, `tag set latest ${tagged}`)
    await run(kubo, 'files write -e /folder/note', 'in MFS')
    const copy = new Kubo(join(tempFolder(), 'copy'))
    await run(kubo, `convert --copy-to ${copy.path} --blocks flatfs`)
    await run(kubo, 'convert --blocks flatfs')
    for (const result of [kubo, copy]) {
      await result.text('repo', 'gc')
      expect(await result.text('repo', 'verify')).toMatch(/all blocks validated/)
      expect(await result.text('pin', 'verify')).toBe('')
      expect(await result.text('pin', 'ls', '--names', '-t', 'recursive')).toContain(
        `${pinned} recursive mine`,
      )
      expect(await result.text('cat', pinned, tagged)).toBe('pinned beforetagged while packed')
      expect(await result.text('files', 'read', '/folder/note')).toBe('in MFS')
    }
  }, 60_000)

  it.each(['badgerds', 'pebbleds', 'flatfs-pebbleds'])(
    'takes a %s repo, and moves its datastore to LevelDB',
    async (profile) => {
      const kubo = await Kubo.init(profile)
      await kubo.text('files', 'mkdir', '/folder')
      const state = async () => [await kubo.lines('refs', 'local'), await kubo.lines('files', 'ls')]
      const before = await state()
      await run(kubo, 'convert --blocks pack')
      expect(readdirSync(join(kubo.path, 'blocks'))).toContain('journal')
      expect(readdirSync(kubo.path).filter((name) => /ds$|\.to-/.test(name))).toEqual([])
      await run(kubo, 'convert --blocks flatfs')
      expect(await state()).toEqual(before)
    },
    60_000,
  )
})
