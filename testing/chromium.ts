import { once } from 'node:events'
import { existsSync, readFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { delimiter, join } from 'node:path'
import { chromium } from 'playwright-core'
import { afterAll, beforeAll, onTestFinished } from 'vitest'
import { SCRIPT_TAG_FILE } from '../scripts/browser-bundle.js'
import { lastingFolder } from './folders.js'
import { describeWithProgram } from './requirements.js'

const executablePath =
  process.env.STOWAGE_CHROMIUM ??
  (process.env.PATH ?? '')
    .split(delimiter)
    .map((folder) => join(folder, 'chromium'))
    .find(existsSync)

export function describeWithChromium(name, body) {
  const found = executablePath !== undefined && existsSync(executablePath)
  describeWithProgram(name, { found, install: 'apt-get install chromium, or set STOWAGE_CHROMIUM' }, body)
}

/** Leads to loopback, but the browser does not trust it as it does that. No other name resolves. */
export const INSECURE_HOST = 'insecure.test'

/** A browser with its data on disk, in this folder. */
export function launch(profile) {
  const args = [`--host-resolver-rules=MAP ${INSECURE_HOST} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1`]
  return chromium.launchPersistentContext(profile, { executablePath, args: [...args, '--disable-quic'] })
}

/** A site of its own, and so with storage of its own, whose page runs this script. `others` has more files by path. */
export async function serve(script = readFileSync(SCRIPT_TAG_FILE), others = {}) {
  const files = { '/app.js': script, ...others }
  const server = createServer(({ url }, response) => {
    const type = url.endsWith('.js') && url in files ? 'javascript' : 'html'
    const body = files[url] ?? '<script src="app.js"></script>'
    response.writeHead(200, { 'content-type': `text/${type}; charset=utf-8`, connection: 'close' }).end(body)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return { origin: `http://127.0.0.1:${server.address().port}`, close: () => void server.close() }
}

export async function tabOn(browser, url) {
  const tab = await browser.newPage()
  await tab.goto(url)
  return tab
}

/** One browser for a suite. */
export function useChromium() {
  const profile = lastingFolder()
  const used = new Set()
  const running = {
    async tab(url) {
      const tab = await tabOn(running.browser, url)
      onTestFinished(() => tab.close())
      return tab
    },
    /** The origin of a new site, which lasts until the running test ends. */
    async site(script, others) {
      const { origin, close } = await serve(script, others)
      onTestFinished(close)
      // A port that is given out again would come with its old data.
      return used.has(origin) ? running.site(script, others) : used.add(origin) && origin
    },
  }
  beforeAll(async () => {
    running.browser = await launch(profile)
  })
  afterAll(() => running.browser.close())
  return running
}

/** Sets a site's quota, or with no size gives it the usual one. */
export async function setQuota(tab, quotaSize) {
  const session = await tab.context().newCDPSession(tab)
  await session.send('Storage.overrideQuotaForOrigin', { origin: new URL(tab.url()).origin, quotaSize })
}
