import { describe, expect, it } from 'vitest'
import { thinned } from '../../../testing/sweeps.js'
import { FsDatastore } from '../src/index.js'
import { cutEverywhere, killThenCut } from './power-cuts.js'
import { paths } from './spy-disk.js'

const LOST = 'an acknowledged write is lost'
const TORN = 'a value is torn'
const MISCOUNTED = 'the count is wrong'

const SCRIPTS = {
  async put(writer) {
    await writer.put('/ABCDE')
    await writer.put('/SAMECDE')
  },
  async overwrite(writer) {
    await writer.put('/ABCDE')
    await writer.sync()
    await writer.reopen()
    await writer.put('/ABCDE')
  },
  async delete(writer) {
    await writer.batch(['/ABCDE', '/nested/key'])
    await writer.sync()
    await writer.reopen()
    await writer.delete('/ABCDE')
    await writer.delete('/ABSENT')
  },
  async batch(writer) {
    await writer.batch(['/OLD', '/GONE'])
    await writer.sync()
    await writer.batch(['/OLD', '/NEW', '/nested/new'], ['/GONE'])
  },
  async 'separate calls in flight'(writer) {
    await writer.put('/GONE')
    await Promise.all([writer.put('/ONE'), writer.put('/TWO'), writer.delete('/GONE')])
  },
  async 'sync after a reopening'(writer) {
    await writer.put('/ABCDE')
    await writer.reopen()
    await writer.sync()
  },
}
const large = (writer) => writer.batch(paths(34))

describe('a crash at any step leaves every acknowledged write, whole, with no leftover and right figures', () => {
  describe.each([
    ['flatfs', {}],
    ['flatfs with sync off', { sync: false }],
    ['FsDatastore', { Store: FsDatastore }],
  ])('%s', (_, settings) => {
    it.each(Object.keys(SCRIPTS))('%s', async (name) => {
      const { faults, disks } = await cutEverywhere(SCRIPTS[name], settings)
      expect(faults).toEqual([])
      expect(disks).toBeGreaterThan(5)
    })
  })

  it('in a group that shares flushes of the whole file system', async () => {
    expect((await cutEverywhere(large, { syncfs: true, stride: 3 })).faults).toEqual([])
  })

  it.each([true, false])('in groups that overlap, with syncfs %s', async (syncfs) => {
    const names = Array.from({ length: 600 }, (_, n) => `/K${n}${n % 40}X`)
    const { faults } = await cutEverywhere((writer) => writer.putMany(names), { syncfs, stride: 331 })
    expect(faults).toEqual([])
  })

  it.each([true, false])(
    'when a kill and a reopening come before the power cut, with sync %s',
    async (sync) => {
      expect(await killThenCut(SCRIPTS.batch, { sync })).toEqual([])
    },
  )
})

describe('the simulation fails once a needed flush is removed', () => {
  const nth = (number, matches) => {
    let count = 0
    return (call) => matches(call) && ++count === number
  }
  const isFolder = (ending) => (call) => call.op === 'flushFolder' && call.path.endsWith(ending)
  const isFlushAll = ({ op }) => op === 'flushAll'
  const isFlushFile = ({ op }) => op === 'flushFile'

  it.each(
    thinned(
      [
        ['of a lone file', SCRIPTS.put, { skips: nth(1, ({ op }) => op === 'write') }, TORN],
        ['of one file in a group', SCRIPTS.batch, { skips: nth(2, isFlushFile) }, TORN],
        ['of the shard after a put', SCRIPTS.put, { skips: nth(2, isFolder('/CD')) }, LOST],
        ['of the shard after a delete', SCRIPTS.delete, { skips: nth(2, isFolder('/CD')) }, LOST],
        [
          'of the store after its cache is removed',
          SCRIPTS.delete,
          { skips: nth(4, isFolder('/store')) },
          MISCOUNTED,
        ],
        ['of the store after a new shard', SCRIPTS.put, { skips: nth(2, isFolder('/store')) }, LOST],
        [
          'of the file system before the renames',
          large,
          { syncfs: true, stride: 7, skips: nth(1, isFlushAll) },
          TORN,
        ],
        [
          'of the file system after the renames',
          large,
          { syncfs: true, stride: 7, skips: nth(2, isFlushAll) },
          LOST,
        ],
        ['of a file in sync()', SCRIPTS.overwrite, { sync: false, skips: nth(1, isFlushFile) }, TORN],
        [
          'of an overwrite with sync off',
          SCRIPTS.overwrite,
          { sync: false, skips: nth(2, isFlushFile) },
          TORN,
        ],
      ],
      5,
    ),
  )('%s', async (_, script, settings, fault) => {
    expect((await cutEverywhere(script, { ...settings, sought: fault })).faults).toContain(fault)
  })

  it('of the shards after a kill', async () => {
    const skips = (call) => call.op === 'flushFolder' && !call.path.endsWith('/store')
    expect(await killThenCut(SCRIPTS.batch, { sync: true, skips })).toContain(LOST)
  })
})
