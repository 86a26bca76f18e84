import { join } from 'node:path'
import { Repo } from '@stowage/repo'
import { describe, expect, it } from 'vitest'
import { collected, pinned, stored, tree } from '../../../testing/dags.js'
import { all, text } from '../../../testing/data.js'
import { snapshot, tempFolder } from '../../../testing/folders.js'
import { startScript } from '../../../testing/processes.js'
import {
  AFTER_REOPENING,
  afterReopening,
  BEFORE_REOPENING,
  beforeReopening,
} from '../../../testing/tag-scenario.js'
import { mfs, unixfs } from '../src/index.js'

describe.each(['flatfs', 'pack'])('a repo on %s', (blocks) => {
  async function initialised() {
    const repo = new Repo(join(tempFolder(), 'repo'))
    await repo.init({}, { blocks })
    return repo
  }

  it('is read, and not changed, beside a writer in another process', async () => {
    const { path } = await initialised()
    const writer = startScript(
      `import { createInterface } from 'node:readline'
      import { Repo } from '@stowage/repo'
      import { mfs } from '@stowage/unixfs'
      const repo = new Repo(process.argv[1])
      await repo.open()
      for await (const line of createInterface({ input: process.stdin })) {
        await mfs(repo, { tag: 'tree' }).write('/file', line, { truncate: true })
        for await (const _ of repo.gc());
        console.log((await repo.stat()).numObjects)
      }`,
      path,
    )
    await using reader = new Repo(path, { readOnly: true })
    await reader.open()
    for (const content of ['first', 'second', 'third']) {
      writer.send(content)
      const numObjects = Number(await writer.nextLine())
      expect(text(Buffer.concat(await all(mfs(reader, { tag: 'tree' }).cat('/file'))))).toBe(content)
      expect([(await reader.stat()).numObjects, (await stored(reader)).length]).toEqual([
        numObjects,
        numObjects,
      ])
      expect([await all(reader.verify()), await collected(reader, { dryRun: true })]).toEqual([[], []])
    }
    await writer.kill()
    const before = snapshot(path)
    await reader.close().then(() => reader.open())
    expect(await all(reader.verify())).toEqual([])
    await expect(pinned(reader, tree('a'))).rejects.toMatchObject({ code: 'ERR_READ_ONLY' })
    await reader.close()
    expect(snapshot(path)).toEqual(before)
  })

  it('keeps the DAGs and trees of its tags, pins and MFS', async () => {
    await using repo = await initialised()
    await repo.open()
    expect(await beforeReopening(repo, { unixfs, mfs })).toEqual(BEFORE_REOPENING)
    await repo.close().then(() => repo.open())
    expect(await afterReopening(repo, { unixfs, mfs })).toEqual(AFTER_REOPENING)
  })
})
