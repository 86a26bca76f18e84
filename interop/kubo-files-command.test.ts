import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { tempFolder } from '../testing/folders.js'
import { stowage } from '../testing/stowage.js'
import { noise } from '../testing/trees.js'
import { describeWithKubo, Kubo } from './kubo.js'

describeWithKubo('stowage files and ipfs files', () => {
  it('take the same commands, print the same, and refuse the same', async () => {
    const [ours, theirs] = [await Kubo.init(), await Kubo.init()]
    const disk = tempFolder()
    mkdirSync(join(disk, 'site'))
    writeFileSync(join(disk, 'site/large'), noise('large', 600_000))
    writeFileSync(join(disk, 'text'), 'hello world\n')
    symlinkSync('large', join(disk, 'site/link'))

    /** Runs each line in both programs, on a repo each, and gives the last output. A leading ! expects a refusal. */
    async function both(lines) {
      let printed = ''
      for (const line of lines.trim().split(/\n\s*/)) {
        const args = line
          .replace(/^!/, '')
          .split(' ')
          .map((arg) => arg.replace(/^@/, `${disk}/`))
        const [our, their] = await Promise.all([
          stowage(['--repo', ours.path, ...args], { mayFail: true }),
          theirs.bytes(...args).then(
            (bytes) => String(Buffer.from(bytes)),
            () => undefined,
          ),
        ])
        const isRefused = line.startsWith('!')
        expect([our.code !== 0, their === undefined], `${line}: ${our.stderr}`).toEqual([
          isRefused,
          isRefused,
        ])
        if (!isRefused) expect(String(our.stdout), line).toBe(their)
        printed = their
      }
      return printed.trim()
    }

    const site = await both(`
      files stat /
      files mkdir -p /a/b
      files mkdir --cid-ver=1 /a/v1
      files mkdir --hash=sha2-256 /a/hashed
      !files mkdir /a
      add -Q --to-files /a/ @text
      add -Q --mode=0640 --mtime=1700000000 --mtime-nsecs=7 --to-files /dated @text
      add -rQ --mode=0750 --to-files /private @site
      !add -Q --to-files /a @text
      add -rQ --pin=false --to-files /a/b/ @site`)
    const root = await both(`
      files cp -p /ipfs/${site}/large /c/d/
      !files cp /dated /a/text
      files cp --force /dated /a/text
      files mv /c/d /a
      files ls
      files ls -l /a
      files ls -l --cid-base=base32 /dated
      files ls -l /a/b/site
      files stat /dated
      files stat /private
      files stat /a/b/site/link
      files stat --format=<size>,<mtime-secs>,<mtime-nsecs>,<other> /dated
      files stat --size /ipfs/${site}
      files stat --with-local /a
      !files rm /c
      files rm --force /c /absent
      files flush /a
      files stat --hash /`)
    await both(`
      files chroot --confirm
      files chroot --confirm ${root}
      !files write /new @text
      files write -e -p /e/new @text
      files write -n 3 /e/new @site/large
      files write -o 14 -n 5 /e/new @text
      files read /e/new
      files write -t -n 5 /e/new @text
      files read -o 1 -n 3 /e/new
      !files read -o 6 /e/new
      files read -o 5 /e/new`)
  })
})
