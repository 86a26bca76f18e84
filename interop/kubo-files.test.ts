import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { tempFolder } from '../testing/folders.js'
import { seededRandom } from '../testing/seeded-random.js'
import { stowage } from '../testing/stowage.js'
import { thinned, upTo } from '../testing/sweeps.js'
import { noise, randomTree, treeAt } from '../testing/trees.js'
import { describeWithKubo, Kubo } from './kubo.js'

const textOf = async ({ path }, ...args) => String((await stowage(['--repo', path, ...args])).stdout).trim()

/** The same flags for both programs. */
function randomFlags(random) {
  const pick = (...choices) => choices[Math.floor(random() * choices.length)]
  const metadata = pick(
    [],
    [],
    [],
    ['--preserve-mode'],
    ['--preserve-mode', '--preserve-mtime'],
    ['--mode=0644', `--mtime=${pick(1_700_000_000, 3_000_000_000, -5)}`, '--mtime-nsecs=5'],
  )
  return [
    pick([], ['--cid-version=1'], ['--hash=sha2-512']),
    pick(
      [],
      ['--chunker=size-1000'],
      ['--chunker=size-256'],
      ['--chunker=rabin-64-512-2000'],
      ['--chunker=rabin-900'],
    ),
    pick([], ['--max-file-links=2'], ['--max-file-links=7']),
    pick([], [], ['--trickle']),
    metadata.length > 0 ? metadata : pick([], ['--raw-leaves'], ['--raw-leaves=false']),
    pick([], ['-w']),
    pick([], ['-H']),
  ].flat()
}

describeWithKubo('files beside Kubo', () => {
  it('seeded trees and flags give the same CIDs', async () => {
    const kubo = await Kubo.init()
    for (const seed of thinned(upTo(40), 10)) {
      const random = seededRandom(seed)
      const args = ['add', '-r', '-q', ...randomFlags(random), randomTree(join(tempFolder(), 'tree'), random)]
      const [ours, theirs] = await Promise.all([textOf(kubo, ...args, '-n'), kubo.text(...args)])
      expect(ours.split('\n').sort(), `seed ${seed}: ${args.join(' ')}`).toEqual(theirs.split('\n').sort())
    }
  })

  it.each(thinned(['unixfs-v0-2015', 'unixfs-v1-2025'], 2))(
    '%s gives the same CIDs at the bounds of chunks, levels and sharding',
    async (profile) => {
      const kubo = await Kubo.init(profile)
      const path = join(tempFolder(), 'tree')
      mkdirSync(path)
      for (const size of [0, 1, 262_144, 262_145, 174 * 262_144 + 1])
        writeFileSync(join(path, `${size}`), noise('a', size))
      // With empty files, the first comes to just 262,144 bytes by this profile's measure, and the second to one more.
      const [count, extra] = profile === 'unixfs-v0-2015' ? [1120, 64] : [1065, 150]
      for (const more of [0, 1]) {
        const folder = join(path, `wide-${more}`)
        mkdirSync(folder)
        for (let n = 0; n < count; n++)
          writeFileSync(join(folder, String(n).padEnd(200 + Number(n < extra + more), '_')), '')
      }
      const args = ['add', '-r', '-n', path]
      const ours = (await textOf(kubo, ...args, '--profile', profile)).split('\n').sort()
      expect(ours).toEqual(await kubo.lines(...args))

      await textOf(kubo, 'add', '-rQ', '--profile', profile, join(path, 'wide-0'), join(path, 'wide-1'))
      const sizeOf = async (name) =>
        (await kubo.json('block', 'stat', ours.find((line) => line.endsWith(name)).split(' ')[1])).Size
      expect(await sizeOf('wide-0')).toBeGreaterThanOrEqual(262_144)
      expect(await sizeOf('wide-1')).toBeLessThan(50_000)
    },
  )

  it('the default rabin chunker cuts where Kubo does', async () => {
    const kubo = await Kubo.init()
    const path = join(tempFolder(), 'file')
    writeFileSync(path, Buffer.concat([noise('a', 3_000_000), Buffer.alloc(1_000_000)]))
    const args = ['add', '-Qn', '--chunker=rabin', path]
    expect(await textOf(kubo, ...args)).toBe(await kubo.text(...args))
  })

  it("each reads the other's files, shards and CARs from one repo", async () => {
    const kubo = await Kubo.init()
    await kubo.text('config', '--json', 'Import.UnixFSHAMTDirectorySizeThreshold', '300')
    await kubo.text('config', '--json', 'Import.UnixFSHAMTDirectoryMaxFanout', '8')
    const [ours, theirs] = [1, 2].map((seed) => randomTree(join(tempFolder(), 'tree'), seededRandom(seed)))
    const flags = ['add', '-rQH', '--chunker=size-500', '--trickle']
    const [ourRoot, theirRoot] = [await textOf(kubo, ...flags, ours), await kubo.text(...flags, theirs)]
    await kubo.text('repo', 'gc')

    const [ourCopy, theirCopy] = [join(tempFolder(), 'copy'), join(tempFolder(), 'copy')]
    await kubo.text('get', ourRoot, '-o', ourCopy)
    await textOf(kubo, 'get', theirRoot, '-o', theirCopy)
    const contents = (...paths) => paths.map((path) => treeAt(path, { metadata: false }))
    expect(contents(ourCopy, theirCopy)).toEqual(contents(ours, theirs))

    for (const root of [ourRoot, theirRoot]) {
      const { stdout } = await stowage(['--repo', kubo.path, 'dag', 'export', root])
      expect(stdout.equals(await kubo.bytes('dag', 'export', root))).toBe(true)
    }
  })

  it('imports our CAR of several roots, and our partial one, which has the blocks of its own', async () => {
    const [source, target, partTarget] = await Promise.all(upTo(3).map(() => Kubo.init()))
    const roots = []
    for (const seed of [3, 4])
      roots.push(
        await source.text(
          'add',
          '-rQH',
          '--chunker=size-500',
          randomTree(join(tempFolder(), 'tree'), seededRandom(seed)),
        ),
      )
    const saved = (bytes) => {
      const car = join(tempFolder(), 'export.car')
      writeFileSync(car, bytes)
      return car
    }
    const exported = async (...args) =>
      saved((await stowage(['--repo', source.path, 'dag', 'export', ...args])).stdout)
    expect(await target.lines('dag', 'import', await exported(...roots))).toEqual(
      roots.map((root) => `Pinned root\t${root}\tsuccess`).sort(),
    )

    const gap = (await source.text('refs', roots[0])).split('\n')[0]
    await textOf(source, 'block', 'rm', '--even-if-pinned', gap)
    await expect(exported(roots[0])).rejects.toThrow(/is missing.* pass --partial/)
    await partTarget.text('dag', 'import', '--pin-roots=false', await exported('--partial', roots[0]))
    const imported = await partTarget.lines('refs', 'local')
    await partTarget.text('repo', 'gc')
    await partTarget.text(
      'dag',
      'import',
      '--local-only',
      saved(await source.bytes('dag', 'export', '--local-only', roots[0])),
    )
    expect(imported.length).toBeGreaterThan(3)
    expect(imported).toEqual(await partTarget.lines('refs', 'local'))
  })
})
