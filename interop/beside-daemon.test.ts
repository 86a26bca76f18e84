import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { CID, Repo } from '@stowage/repo'
import { expect, it, onTestFinished } from 'vitest'
import { all } from '../testing/data.js'
import { tempFolder } from '../testing/folders.js'
import { stowage } from '../testing/stowage.js'
import { thinned, upTo } from '../testing/sweeps.js'
import { describeWithKubo, Kubo } from './kubo.js'

const textOf = (name, words = 3000) => Array.from({ length: words }, (_, at) => `${name}${at}`).join(' ')
const rawOf = (cid) => String(CID.createV1(0x55, CID.parse(cid).multihash))

describeWithKubo('beside a Kubo daemon', () => {
  it('on pebbleds, finds a block that was put once the daemon has flushed an add or a pin', async () => {
    const kubo = await Kubo.init('pebbleds')
    await kubo.daemon()
    for (const flush of ['add?pin=false', 'block/put?pin=true', 'dag/put?pin=true']) {
      const [{ Key: cid }] = await kubo.rpc('block/put', flush)
      await kubo.rpc(flush, JSON.stringify(flush))
      expect(String((await stowage(['--repo', kubo.path, 'block', 'get', cid])).stdout)).toBe(flush)
    }
  }, 60_000)

  it.each(['flatfs', 'pebbleds', 'flatfs-pebbleds', 'badgerds'])(
    'on %s, reads rightly while the daemon adds, pins, unpins and collects',
    async (profile) => {
      const kubo = await Kubo.init(profile)
      await kubo.daemon()
      const rpc = (call, text) => kubo.rpc(call, text)
      const add = async (text, flags = '') => (await rpc(`add?chunker=size-1024&${flags}`, text)).at(-1).Hash
      const run = (...args) => stowage(['--repo', kubo.path, ...args])
      const lines = async (...args) =>
        String((await run(...args)).stdout)
          .trim()
          .split('\n')

      const reader = new Repo(kubo.path, { readOnly: true })
      await reader.open()
      onTestFinished(() => reader.close())
      const lasting = await add(textOf('lasting'), 'pin-name=lasting')
      const inMfs = await add(textOf('mfs'), 'pin=false&to-files=/lasting')
      // While MFS keeps changing, Kubo writes its root only every three seconds.
      await rpc('files/flush')
      const beneath = async (root) => (await rpc(`refs?arg=${root}&recursive=true`)).map(({ Ref }) => Ref)
      const [pinned, kept] = [await beneath(lasting), [lasting, inMfs, ...(await beneath(inMfs))]]

      let [isBusy, rounds] = [true, 0]
      const busy = (async () => {
        for (; isBusy; rounds++) {
          // The same DAGs come and go, and share blocks with the pin that stays.
          const cid = await add(`${textOf('lasting', 500)}${textOf(rounds % 3, 6000)}`)
          expect(await reader.pins.isPinned(CID.parse(cid))).toBe(true)
          await add(textOf(`file${rounds}`), 'pin=false&to-files=/passing')
          await rpc(`pin/rm?arg=${cid}`)
          expect(await all(reader.pins.ls({ cid: CID.parse(cid) }))).toEqual([])
          await rpc('files/rm?arg=/passing')
          await rpc('repo/gc')
        }
      })()
      const reading = async () => {
        for (const _ of thinned(upTo(3), 3)) {
          const pins = await lines('pin', 'ls', '--names')
          expect(pins).toEqual(
            expect.arrayContaining([
              `${lasting} recursive lasting`,
              ...pinned.map((cid) => `${cid} indirect`),
            ]),
          )
          expect((await run('verify')).stderr).toMatch(/^No fault/)
          const garbage = await lines('gc', '--dry-run', '-q')
          expect([...kept, ...pinned].map(rawOf).filter((cid) => garbage.includes(cid))).toEqual([])
          expect(await lines('stat', '--garbage')).toContainEqual(expect.stringContaining('gc would remove'))
          expect(await lines('pin', 'ls', '--size')).toContainEqual(
            expect.stringContaining(`${lasting} recursive`),
          )
          expect(await lines('ds', 'ls', '/local')).toContain('/local/filesroot')
          expect(await lines('cat', lasting)).toEqual([textOf('lasting')])
          // Far more often than a command can start, so that some walks are overtaken.
          for (const _ of upTo(15)) {
            expect(await all(reader.verify())).toEqual([])
            const listed = (await all(reader.gc({ dryRun: true }))).map(({ cid }) => String(cid))
            expect([...kept, ...pinned].map(rawOf).filter((cid) => listed.includes(cid))).toEqual([])
          }
        }
        const copy = join(tempFolder(), 'copy')
        await run('get', '-o', copy, inMfs)
        expect(readFileSync(copy, 'utf8')).toBe(textOf('mfs'))
      }
      await Promise.all([
        busy,
        reading().finally(() => {
          isBusy = false
        }),
      ])
      expect(rounds).toBeGreaterThan(2)

      const [{ Hash: mfsRoot }] = await rpc('files/stat?arg=/')
      await rpc('files/flush')
      await expect
        .poll(async () => String(CID.decode((await run('ds', 'get', '/local/filesroot')).stdout)))
        .toBe(mfsRoot)
      const refusal = await stowage(['--repo', kubo.path, 'pin', 'rm', lasting], { mayFail: true })
      expect(refusal).toMatchObject({ code: 4, stderr: expect.stringContaining('use ipfs pin rm') })
    },
    180_000,
  )
})
