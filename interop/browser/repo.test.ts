import { Repo } from '@stowage/repo'
import { unixfs } from '@stowage/unixfs'
import { expect, it, onTestFinished } from 'vitest'
import {
  describeWithChromium,
  INSECURE_HOST,
  launch,
  setQuota,
  tabOn,
  useChromium,
} from '../../testing/chromium.js'
import { all } from '../../testing/data.js'
import { tempFolder } from '../../testing/folders.js'
import {
  AFTER_REOPENING,
  afterReopening,
  BEFORE_REOPENING,
  beforeReopening,
} from '../../testing/tag-scenario.js'

/** These run in the page, where they are globals. */
const IN_PAGE = {
  openRepo: async (options) => {
    globalThis.repo = new Stowage.Repo('repo', options)
    if (!(await repo.exists())) await repo.init()
    await repo.open()
    globalThis.fs = Stowage.unixfs(repo)
    return await repo.config.get('Identity.PeerID')
  },
  noise: (count) => Array.from({ length: count }, () => crypto.getRandomValues(new Uint8Array(65_536))),
  textOf: async (path) => new Blob(await Array.fromAsync(fs.cat(path))).text(),
  failureOf: async (call) => {
    try {
      await call()
    } catch ({ code, message }) {
      return { code, message }
    }
  },
}

async function prepared(tab) {
  for (const [name, value] of Object.entries(IN_PAGE))
    await tab.evaluate(`void (globalThis.${name} = ${value})`)
  return tab
}

describeWithChromium('a repo in Chromium', () => {
  const chromium = useChromium()
  const newTab = async (origin) => prepared(await chromium.tab(origin ?? (await chromium.site())))
  const tryOpen = (tab) => tab.evaluate(() => failureOf(openRepo))

  it('gives files, folders and CAR files the bytes that they have in Node', async () => {
    await using repo = new Repo(tempFolder())
    await repo.init()
    await repo.open()
    async function work(fs, all) {
      const large = Uint8Array.from({ length: 3_000_000 }, (_, n) => (n * n) >> 9)
      const entries = Array.from({ length: 300 }, (_, n) => ({ path: `top/${n}`, content: `file ${n}` }))
      const cids = []
      for (const options of [{}, { profile: 'unixfs-v1-2025' }, { chunker: 'rabin', hash: 'sha2-512' }])
        cids.push((await fs.add(new Blob([large]), options)).cid)
      const top = (await all(fs.addAll(entries, { shardThreshold: 1000 }))).at(-1).cid
      const car = await all(fs.exportCar(top))
      const digest = await crypto.subtle.digest('SHA-256', await new Blob(car).arrayBuffer())
      const text = await new Blob(await all(fs.cat(`${top}/299`))).text()
      return [...cids, top, new Uint8Array(digest), text, (await fs.importCar(car)).roots].map(String)
    }
    const tab = await newTab()
    await tab.evaluate(() => openRepo())
    expect(await tab.evaluate(`(${work})(fs, Array.fromAsync)`)).toEqual(await work(unixfs(repo), all))
  })

  it('keeps tags and their trees through a reload and a GC', async () => {
    const tab = await newTab()
    await tab.evaluate(() => openRepo())
    expect(await tab.evaluate(`(${beforeReopening})(repo, Stowage)`)).toEqual(BEFORE_REOPENING)
    await tab.reload()
    await prepared(tab)
    await tab.evaluate(() => openRepo())
    expect(await tab.evaluate(`(${afterReopening})(repo, Stowage)`)).toEqual(AFTER_REOPENING)
  })

  it('keeps its identity, files, pins and keys through a reload and a restart, and collects the rest', async () => {
    const [profile, origin] = [tempFolder(), await chromium.site()]
    let browser = await launch(profile)
    onTestFinished(() => browser.close())
    let tab = await prepared(await tabOn(browser, origin))
    const id = await tab.evaluate(() => openRepo())
    const [kept, loose] = await tab.evaluate(async () => {
      await repo.keystore.put('mine', Uint8Array.of(8, 1, 0x12, 1, 7))
      const added = [await fs.add('kept', { pin: { name: 'a name' } }), await fs.add('loose', { pin: false })]
      return added.map(({ cid }) => String(cid))
    })
    expect(id).toMatch(/^12D3KooW/)

    await tab.reload()
    await prepared(tab)
    expect(await tab.evaluate(() => openRepo())).toBe(id)
    expect(await tab.evaluate((cid) => textOf(cid), loose)).toBe('loose')
    expect(await tab.evaluate(async () => (await Array.fromAsync(repo.gc())).length)).toBe(1)

    await browser.close()
    browser = await launch(profile)
    tab = await prepared(await tabOn(browser, origin))
    expect(await tab.evaluate(() => openRepo())).toBe(id)
    const found = await tab.evaluate(
      async ([kept, loose]) => ({
        text: await textOf(kept),
        loose: (await failureOf(() => textOf(loose))).code,
        pins: (await Array.fromAsync(repo.pins.ls())).map(({ cid, name }) => `${cid} ${name}`),
        key: [...(await repo.keystore.get('mine'))],
        damage: await Array.fromAsync(repo.verify()),
        stat: await repo.stat(),
      }),
      [kept, loose],
    )
    expect(found).toMatchObject({
      text: 'kept',
      loose: 'ERR_NOT_FOUND',
      pins: [`${kept} a name`],
      key: [8, 1, 0x12, 1, 7],
      damage: [],
      stat: { numObjects: 1, repoPath: 'repo', version: 18 },
    })
  })

  const ENDS = {
    'closes the repo': (tab) => tab.evaluate(() => repo.close()),
    'is closed': (tab) => tab.close(),
    'goes to another page': (tab) => tab.goto('about:blank'),
    async crashes(tab) {
      const session = await tab.context().newCDPSession(tab)
      const crash = tab.waitForEvent('crash')
      // It is never answered.
      Promise.allSettled([session.send('Page.crash')])
      await crash
    },
  }

  it.each(Object.keys(ENDS))('keeps a second tab out until the first %s', async (end) => {
    const origin = await chromium.site()
    const [first, second] = [await newTab(origin), await newTab(origin)]
    await first.evaluate(() => openRepo())
    const cid = await first.evaluate(async () => String((await fs.add('first')).cid))
    expect(await tryOpen(second)).toMatchObject({
      code: 'ERR_LOCK_EXISTS',
      message: expect.stringContaining('another tab'),
    })
    await ENDS[end](first)
    await expect.poll(() => tryOpen(second)).toBeUndefined()
    expect(await second.evaluate((cid) => textOf(cid), cid)).toBe('first')
  })

  it('lets a second tab read, and not write', async () => {
    const origin = await chromium.site()
    const [first, second] = [await newTab(origin), await newTab(origin)]
    await first.evaluate(() => openRepo())
    await second.evaluate(() => openRepo({ readOnly: true }))
    const cid = await first.evaluate(async () => String((await fs.add('later')).cid))
    expect(await second.evaluate((cid) => textOf(cid), cid)).toBe('later')
    expect(await second.evaluate(() => failureOf(() => fs.add('no')))).toMatchObject({
      code: 'ERR_READ_ONLY',
    })
  })

  it('writes nothing once its lock is stolen', async () => {
    const tab = await newTab()
    await tab.evaluate(() => openRepo())
    await tab.evaluate(() => navigator.locks.request('stowage:repo', { steal: true }, () => {}))
    expect((await tab.evaluate(() => failureOf(() => fs.add('late')))).message).toMatch(/lost its lock/)
  })

  it('works in a worker, which frees it by ending', async () => {
    const tab = await newTab()
    const cid = await tab.evaluate(async () => {
      const source = `importScripts('${origin}/app.js');
        (${openRepo})().then(() => fs.add('from a worker')).then(({ cid }) => postMessage(String(cid)), postMessage)`
      globalThis.worker = new Worker(URL.createObjectURL(new Blob([source])))
      return (await new Promise((onmessage) => Object.assign(worker, { onmessage }))).data
    })
    expect(await tryOpen(tab)).toMatchObject({ code: 'ERR_LOCK_EXISTS' })
    await tab.evaluate(() => worker.terminate())
    await expect.poll(() => tryOpen(tab)).toBeUndefined()
    expect(await tab.evaluate((cid) => textOf(cid), cid)).toBe('from a worker')
  })

  it("refuses an add past the site's quota with a typed error, and can still open, read, unpin and collect", async () => {
    const tab = await newTab()
    await setQuota(tab, 8_000_000)
    await tab.evaluate(() => openRepo())
    const [small, large, failure] = await tab.evaluate(async () => [
      String((await fs.add('small')).cid),
      String((await fs.add(noise(60))).cid),
      await failureOf(() => fs.add(noise(400))),
    ])
    expect(failure).toMatchObject({ code: 'ERR_QUOTA_EXCEEDED', message: expect.stringMatching(/quota/) })

    await setQuota(tab, 1)
    await tab.reload()
    await prepared(tab)
    await tab.evaluate(() => openRepo())
    const left = await tab.evaluate(
      async ([small, large]) => {
        await repo.pins.rm(Stowage.CID.parse(large))
        await Array.fromAsync(repo.gc())
        return [await textOf(small), (await repo.stat()).numObjects]
      },
      [small, large],
    )
    expect(left).toEqual(['small', 1])
  })

  it('leaves no database behind when asked about a repo that is not there', async () => {
    const tab = await newTab()
    const found = await tab.evaluate(async () => {
      const repo = new Stowage.Repo('absent')
      return [await repo.exists(), (await failureOf(() => repo.open())).code, await indexedDB.databases()]
    })
    expect(found).toEqual([false, 'ERR_REPO_NOT_INITIALIZED', []])
  })

  it('leaves a js-ipfs repo of the same name alone', async () => {
    const tab = await newTab()
    await tab.evaluate(
      () => new Promise((onsuccess) => Object.assign(indexedDB.open('repo/pins'), { onsuccess })),
    )
    expect((await tryOpen(tab)).message).toMatch(/js-ipfs.*another name/)
    expect(await tab.evaluate(() => indexedDB.databases())).toEqual([{ name: 'repo/pins', version: 1 }])
  })

  it("refuses the name of another library's store, and of a part of a repo", async () => {
    const tab = await newTab()
    await tab.evaluate(
      () => new Promise((onsuccess) => Object.assign(indexedDB.open('level-js-repo'), { onsuccess })),
    )
    expect((await tryOpen(tab)).message).toMatch(/another library.*another name/)
    const part = await tab.evaluate(() => failureOf(() => new Stowage.Repo('other/blocks').init()))
    expect(part.message).toMatch(/part of another repo/)
    expect(await tab.evaluate(() => indexedDB.databases())).toEqual([{ name: 'level-js-repo', version: 1 }])
  })

  it('makes no repo of half a copy, and finishes it', async () => {
    const tab = await newTab()
    const [stopped, refused, text] = await tab.evaluate(async () => {
      await openRepo()
      const { cid } = await fs.add('hello')
      await repo.close()
      const [copy, stop] = [new Stowage.Repo('copy'), new AbortController()]
      const onProgress = () => stop.abort()
      const stopped = await failureOf(() => repo.copyTo(copy, { signal: stop.signal, onProgress }))
      const refused = await failureOf(() => copy.init())
      await repo.copyTo(copy)
      await copy.open()
      globalThis.fs = Stowage.unixfs(copy)
      return [stopped, refused, await textOf(cid)]
    })
    expect([stopped.code, refused.code, text]).toEqual(['ERR_ABORTED', 'ERR_MOVE_FAILED', 'hello'])
  })

  it('says what needs a disk', async () => {
    const tab = await newTab()
    await tab.evaluate(() => openRepo())
    const failures = await tab.evaluate(async () => {
      const { cid } = await fs.add('a')
      const calls = [
        () => Array.fromAsync(fs.addPath('a')),
        () => fs.writeTo(cid, 'a'),
        () => repo.importHelia({ blocks: 'a' }),
        () => repo.close().then(() => repo.migrate()),
        () => repo.convert({ blocks: 'flatfs' }),
      ]
      const codes = []
      for (const call of calls) codes.push((await failureOf(call))?.code)
      return codes
    })
    expect(failures).toEqual(Array(5).fill('ERR_NOT_SUPPORTED'))
  })

  it('says so when the page is not a secure context', async () => {
    const tab = await newTab((await chromium.site()).replace('127.0.0.1', INSECURE_HOST))
    expect((await tryOpen(tab)).message).toMatch(/over https, or from localhost/)
  })
})
