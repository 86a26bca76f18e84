import { existsSync } from 'node:fs'
import { expect, it } from 'vitest'
import { clientOf } from '../packages/http/test/client.js'
import { tempFolder } from '../testing/folders.js'
import { run, start } from '../testing/processes.js'
import { describeWithProgram } from '../testing/requirements.js'
import { STOWAGE } from '../testing/stowage.js'
import { RELEASE } from './programs.js'

const PROGRAM = { found: existsSync(RELEASE.stamp), install: 'npm run install-release' }
const LOCK = '/v1/locks/job'

async function serving(program, cwd) {
  const server = start(process.execPath, [program, 'serve', '--listen=0'], { cwd })
  const [, url] = /^Serving on (\S+)$/.exec(await server.nextLine())
  return Object.assign(clientOf(url), server)
}

describeWithProgram('stowage serve and its first release', PROGRAM, () => {
  it.each(['SIGTERM', 'SIGKILL'])('never both grant a lock, when each is ended by %s', async (signal) => {
    const cwd = tempFolder()
    const old = await serving(RELEASE.program, cwd)
    const { token } = (await old(`POST ${LOCK}?ttl=3600000`)).json
    await old.kill(signal)

    const upgraded = await serving(STOWAGE, cwd)
    expect((await upgraded(`POST ${LOCK}`)).status).toBe(409)
    await upgraded.kill(signal)
    await expect(
      run(process.execPath, [RELEASE.program, 'serve', '--listen=0'], { cwd, timeout: 20_000 }),
    ).rejects.toThrow(/JSON/)

    const again = await serving(STOWAGE, cwd)
    expect((await again(`DELETE ${LOCK}/${token}`)).status).toBe(200)
    await again.kill('SIGTERM')
    const back = await serving(RELEASE.program, cwd)
    expect((await back(`POST ${LOCK}`)).json.token).toBe(token + 1)
  })
})
