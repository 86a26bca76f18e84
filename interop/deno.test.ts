import { existsSync, lstatSync } from 'node:fs'
import { join } from 'node:path'
import { PackDatastore } from '@stowage/datastore-pack'
import { Repo } from '@stowage/repo'
import { unixfs } from '@stowage/unixfs'
import { expect, it } from 'vitest'
import { all } from '../testing/data.js'
import { tempFolder } from '../testing/folders.js'
import { start } from '../testing/processes.js'
import { describeWithProgram } from '../testing/requirements.js'
import { DENO } from './programs.js'

/** Runs a module that has `path`, and can import the built packages. */
function startOnDeno(source, path) {
  const env = { PATH: process.env.PATH, DENO_DIR: tempFolder(), DENO_NO_UPDATE_CHECK: '1', NO_COLOR: '1' }
  const imports = `
    import { PackDatastore } from '@stowage/datastore-pack'
    import { Repo } from '@stowage/repo'
    import { unixfs } from '@stowage/unixfs'
    const [path] = Deno.args`
  return start(DENO, ['eval', '--no-lock', '--cached-only', `${imports}\n${source}`, path], { env })
}

describeWithProgram('a repo on Deno', { found: existsSync(DENO), install: 'npm run install-peers' }, () => {
  it.each(['flatfs', 'pack'])(
    'is made on %s, keeps a pinned file through GC, and opens on Node',
    async (blocks) => {
      const path = tempFolder()
      const deno = startOnDeno(
        `const repo = new Repo(path)
      await repo.init({}, { blocks: '${blocks}' })
      await repo.open()
      const { cid } = await unixfs(repo).add('kept')
      await unixfs(repo).add('loose', { pin: false })
      const removed = await Array.fromAsync(repo.gc())
      await repo.close()
      console.log(cid + ' ' + removed.length)`,
        path,
      )
      const [cid, removed] = (await deno.nextLine()).split(' ')
      expect([removed, await deno.exited]).toEqual(['1', [0, null]])

      await using repo = new Repo(path)
      await repo.open()
      expect(String(Buffer.concat(await all(unixfs(repo).cat(cid))))).toBe('kept')
    },
  )

  it('is kept out by Node, and keeps Node out with the directory lock until it is killed', async () => {
    const path = tempFolder()
    const OPEN = `
      console.log(await new Repo(path).open().then(() => 'open', (error) => error.code))
      setInterval(() => {}, 1000)`
    await using repo = new Repo(path)
    await repo.init()
    await repo.open()
    expect(await startOnDeno(OPEN, path).nextLine()).toBe('ERR_LOCK_EXISTS')
    await repo.close()

    const deno = startOnDeno(OPEN, path)
    expect(await deno.nextLine()).toBe('open')
    expect(lstatSync(join(path, 'repo.lock')).isDirectory()).toBe(true)
    await expect(repo.open()).rejects.toMatchObject({ code: 'ERR_LOCK_EXISTS' })
    await deno.kill()
    await repo.open()
  })

  it('takes turns with Node as the writer of a packed store that no repo guards', async () => {
    const path = tempFolder()
    const OPEN = `
      console.log(await new PackDatastore(path).open().then(() => 'open', (error) => error.cause.code))
      setInterval(() => {}, 1000)`
    await using store = new PackDatastore(path)
    await store.open()
    expect(await startOnDeno(OPEN, path).nextLine()).toBe('PACK_LOCKED')
    await store.close()

    const deno = startOnDeno(OPEN, path)
    expect(await deno.nextLine()).toBe('open')
    await expect(store.open()).rejects.toMatchObject({ cause: { code: 'PACK_LOCKED' } })
    await deno.kill()
    await store.open()
  })
})
