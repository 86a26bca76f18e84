import { join } from 'node:path'
import { Repo } from '@stowage/repo'
import { mfs } from '@stowage/unixfs'
import { expect, it, onTestFinished } from 'vitest'
import { describeWithChromium, INSECURE_HOST, useChromium } from '../../testing/chromium.js'
import { bytes } from '../../testing/data.js'
import { tempFolder } from '../../testing/folders.js'
import { startGateway } from '../../testing/stowage.js'

/** A tag's tree with these files, and a gateway on it. */
async function serving(files, ...flags) {
  const repo = new Repo(join(tempFolder(), 'repo'))
  await repo.init({}, { blocks: 'pack' })
  await repo.open()
  onTestFinished(() => repo.close())
  const tree = mfs(repo, { tag: 'site' })
  const write = (path, content) =>
    tree.write(`/${path}`, typeof content === 'string' ? bytes(content) : content, {
      parents: true,
      truncate: true,
    })
  await Promise.all(Object.entries(files).map(([path, content]) => write(path, content)))
  const { url, remarks } = await startGateway(repo.path, ...flags)
  return { url, remarks, write, rootUrl: `${url}/ipfs/${await tree.root()}` }
}

const [SECONDS, SIDE] = [60, 64]

/** Runs in a page. Each frame of VP8 is a key frame, whose red is four times its second. */
async function encodeFrames({ seconds, side }) {
  const frames = []
  const output = (chunk) => {
    const data = new Uint8Array(chunk.byteLength)
    chunk.copyTo(data)
    frames.push([...data])
  }
  const encoder = new VideoEncoder({ output, error: reportError })
  encoder.configure({ codec: 'vp8', width: side, height: side })
  const context = new OffscreenCanvas(side, side).getContext('2d')
  for (let second = 0; second < seconds; second++) {
    context.fillStyle = `rgb(${4 * second} 0 0)`
    context.fillRect(0, 0, side, side)
    const frame = new VideoFrame(context.canvas, { timestamp: second * 1e6 })
    encoder.encode(frame, { keyFrame: true })
    frame.close()
  }
  await encoder.flush()
  return frames
}

/** A WebM with an index, and with 1 MiB of padding after each frame, so that a browser does not load it whole. */
function webmOf(frames) {
  const hex = (number, length) => Buffer.from(number.toString(16).padStart(2 * length, '0'), 'hex')
  function element(id, ...parts) {
    const body = Buffer.concat(
      parts.map((part) => (typeof part === 'number' ? hex(part, 4) : Buffer.from(part))),
    )
    return Buffer.concat([hex(id, 1), hex(1, 1), hex(body.length, 7), body])
  }
  const duration = Buffer.alloc(8)
  duration.writeDoubleBE(1000 * frames.length)
  const size = element(0xe0, element(0xb0, SIDE), element(0xba, SIDE))
  const head = Buffer.concat([
    element(0x1549a966, element(0x2ad7b1, 1e6), element(0x4489, duration)),
    element(0x1654ae6b, element(0xae, element(0xd7, 1), element(0x83, 1), element(0x86, 'V_VP8'), size)),
  ])
  const clusters = frames.map((frame, second) =>
    element(
      0x1f43b675,
      element(0xe7, 1000 * second),
      element(0xa3, [0x81, 0, 0, 0x80], frame),
      element(0xec, Buffer.alloc(2 ** 20, second)),
    ),
  )
  function cuesFrom(start) {
    let position = start
    const points = clusters.map(({ length }, second) => {
      position += length
      return element(
        0xbb,
        element(0xb3, 1000 * second),
        element(0xb7, element(0xf7, 1), element(0xf1, position - length)),
      )
    })
    return element(0x1c53bb6b, ...points)
  }
  const cues = cuesFrom(head.length + cuesFrom(0).length)
  return Buffer.concat([
    element(0x1a45dfa3, element(0x4282, 'webm')),
    element(0x18538067, head, cues, ...clusters),
  ])
}

describeWithChromium('stowage gateway in a browser', () => {
  const chromium = useChromium()

  it("shows a site with its style, module and image, and the tag's next tree on a reload", async () => {
    const { url, write } = await serving(
      {
        'index.html': `<!doctype html><link rel="stylesheet" href="/style.css"><script type="module" src="app.js"></script>
          <h1></h1><img src="dot.svg"><a href="about">About</a>`,
        'style.css': 'h1 { color: rgb(1, 2, 3) }',
        'app.js': `document.querySelector('h1').textContent = 'Grüße'`,
        'dot.svg': '<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7"/>',
        'about/index.html': '<p>first</p>',
      },
      '--site-tag=site',
    )
    const tab = await chromium.tab(url)
    const seen = await tab.$eval('h1', (h1) => [
      h1.textContent,
      getComputedStyle(h1).color,
      document.images[0].naturalWidth,
    ])
    expect(seen).toEqual(['Grüße', 'rgb(1, 2, 3)', 7])
    await tab.click('a')
    expect([await tab.textContent('p'), tab.url()]).toEqual(['first', `${url}/about/`])
    await write('about/index.html', '<p>second</p>')
    await tab.reload()
    expect(await tab.textContent('p')).toBe('second')
  })

  it('lists odd names as text that fits a phone, each with a link to its file', async () => {
    const names = [
      '<img src=x onerror=alert(1)>',
      'a#b?c%20d&amp;',
      'javascript:1',
      'תמונה (1)',
      'w'.repeat(250),
    ]
    const files = Object.fromEntries(names.map((name) => [`a folder/${name}.txt`, `in ${name}`]))
    const tab = await chromium.tab(`${(await serving(files)).rootUrl}/a folder`)
    await tab.setViewportSize({ width: 320, height: 640 })
    expect(
      await tab.evaluate(() => [document.documentElement.scrollWidth <= 320, document.images.length]),
    ).toEqual([true, 0])
    for (const name of names) {
      await tab.getByRole('link', { name: `${name}.txt`, exact: true }).click()
      expect(await tab.textContent('body > pre')).toBe(`in ${name}`)
      await tab.goBack()
    }
  })

  it('shows an error as a page, with the name that was asked for as text', async () => {
    const tab = await chromium.tab(`${(await serving({ a: '' })).rootUrl}/<img src=x>`)
    expect([await tab.title(), await tab.textContent('div')]).toEqual([
      'Not found',
      expect.stringContaining('"<img src=x>"'),
    ])
  })

  it("leads through a long listing's pages to each entry once", async () => {
    const names = Array.from({ length: 1100 }, (_, n) => `${n} & more`)
    const tab = await chromium.tab(
      (await serving(Object.fromEntries(names.map((name) => [name, ''])))).rootUrl,
    )
    const pages = [await tab.locator('td a').allTextContents()]
    for (const next = tab.locator('a[rel=next]').first(); await next.count(); ) {
      await Promise.all([tab.waitForEvent('load'), next.click()])
      pages.push(await tab.locator('td a').allTextContents())
    }
    expect(pages.length).toBeGreaterThan(1)
    expect(pages.flat().sort()).toEqual(names.sort())
  })

  it('seeks in a video by asking for a range', async () => {
    const { url, write, remarks } = await serving(
      { 'index.html': '<video muted></video>' },
      '--site-tag=site',
    )
    const tab = await chromium.tab(url)
    await write('film.webm', webmOf(await tab.evaluate(encodeFrames, { seconds: SECONDS, side: SIDE })))
    const starts = []
    tab.on('response', (response) => starts.push(Number(/\d+/.exec(response.headers()['content-range']))))
    const reds = await tab.$eval('video', async (video) => {
      const event = (name) =>
        new Promise((resolve, reject) => {
          video.addEventListener(name, resolve)
          video.onerror = () => reject(new Error(video.error.message))
        })
      video.src = 'film.webm'
      await event('loadeddata')
      const [context, reds] = [new OffscreenCanvas(1, 1).getContext('2d'), []]
      for (const second of [50, 25]) {
        video.currentTime = second + 0.5
        await Promise.all([event('seeked'), new Promise((shown) => video.requestVideoFrameCallback(shown))])
        context.drawImage(video, 0, 0)
        reds.push(context.getImageData(0, 0, 1, 1).data[0])
      }
      return reds
    })
    // The codec changes a colour a little.
    expect(reds.map((red) => Math.round(red / 50))).toEqual([4, 2])
    expect(starts.map((start) => Math.round(start / 2 ** 20))).toContain(50)
    expect(remarks).toEqual([])
  })

  it('keeps out a page of another site, and a name that is bound to loopback', async () => {
    const { rootUrl } = await serving({ 'a.txt': 'private' })
    const readFrom = async (origin) =>
      (await chromium.tab(origin)).evaluate(
        (url) => fetch(url, { cache: 'no-store' }).then((got) => got.text(), String),
        `${rootUrl}/a.txt`,
      )
    const local = await chromium.site('')
    expect(await readFrom(local)).toBe('private')
    expect(await readFrom(local.replace('127.0.0.1', INSECURE_HOST))).toMatch(/Failed to fetch/)
    const rebound = await chromium.tab(`${rootUrl.replace('127.0.0.1', INSECURE_HOST)}/a.txt`)
    expect(await rebound.textContent('body')).toMatch(/other host names/)
  })
})
