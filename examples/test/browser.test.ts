import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { expect, it } from 'vitest'
import { describeWithChromium, useChromium } from '../../testing/chromium.js'
import { PROJECT } from '../../testing/folders.js'

const PAGE = pathToFileURL(join(PROJECT, 'examples/browser/index.html')).href

describeWithChromium('the example page', () => {
  const chromium = useChromium()
  const shown = (tab, selector) => expect.poll(() => tab.locator(selector).allTextContents())

  it('shows the CID of a dropped file and the figures, also after a reload, and keeps a second tab out', async () => {
    const tab = await chromium.tab(PAGE)
    await shown(tab, '[role=status]').toEqual([expect.stringMatching(/^Blocks: 0\. /)])
    const dataTransfer = await tab.evaluateHandle(() => {
      const transfer = new DataTransfer()
      transfer.items.add(new File(['hello world'], '<b>a.txt'))
      return transfer
    })
    await tab.dispatchEvent('label', 'drop', { dataTransfer })
    const row = '<b>a.txt RemoveQmf412jQZiuVUtdgnB36FXFX7xg5V6KEbSJ4dpQuhkLyfD'
    await shown(tab, 'li').toEqual([row])

    await tab.reload()
    await shown(tab, 'li').toEqual([row])
    await shown(tab, '[role=status]').toEqual([expect.stringMatching(/^Blocks: 1\. Size: [\d.]+ k?B\.$/)])
    await shown(await chromium.tab(PAGE), '[role=alert]').toEqual([expect.stringContaining('another tab')])

    await tab.click('button')
    await shown(tab, 'li').toEqual([])
    await tab.setInputFiles('input', {
      name: 'b',
      mimeType: 'text/plain',
      buffer: Buffer.from('hello world\n'),
    })
    await shown(tab, 'code').toEqual(['QmT78zSuBmuS4z925WZfrqQ1qHaJ56DQaTfyMUF7F8ff5o'])
    await shown(tab, '[role=status]').toEqual([expect.stringMatching(/^Blocks: 1\. /)])
  })
})
