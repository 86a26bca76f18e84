import { spawn } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { unixfs } from '@stowage/unixfs'
import { blocksOf } from '../blocks.js'
import { finished, startKubo, startStowage, withDaemon } from '../command.js'
import { opened } from './stowage.js'

/** Fills the repo that the gateway serves, with a hundred files to a folder. */
export async function putMany(work) {
  const repo = await opened(work)
  const entries = Array.from(blocksOf(work), ({ bytes }, at) => ({
    path: `top/${Math.floor(at / 100)}/${at}`,
    content: bytes,
  }))
  let root
  for await (const { cid } of unixfs(repo).addAll(entries)) root = String(cid)
  await repo.config.set('Root', root)
  await repo.config.set('Gateway.NoFetch', true)
  await repo.config.set('DNS.Resolvers', {})
  await repo.close()
  return {}
}

/** Times a command that pins the root, and checks that it has. */
async function fromGateway({ input, folder, count }, command) {
  const { Root } = JSON.parse(readFileSync(join(input, 'config'), 'utf8'))
  const { seconds, memory } = await withDaemon(input, () =>
    command(readFileSync(join(input, 'gateway'), 'utf8').trim(), Root),
  )
  await finished(startStowage(folder, ['pin', 'ls', Root]))
  return { count, seconds, ...(memory > 0 && { memory }) }
}

export const byStowage = (work) =>
  fromGateway(work, (url, root) =>
    finished(startStowage(work.folder, ['--json', 'fetch', '--from', url, root])),
  )

export const byCurl = (work) =>
  fromGateway(work, (url, root) => {
    const args = ['--silent', '--show-error', '--fail', '--noproxy', '*', `${url}/ipfs/${root}?format=car`]
    const curl = spawn('curl', args, { stdio: ['ignore', 'pipe', 'inherit'] })
    return finished(startKubo(work.folder, ['--offline', 'dag', 'import'], curl.stdout))
  })
