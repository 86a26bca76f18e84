import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { json } from 'node:stream/consumers'
import cacache from 'cacache'
import { jsonAt, PROJECT } from './project.js'

/**
 * An npm registry on loopback, with the packages of the lock file, which it takes from npm's cache. What is
 * published to it is only listed. `env` points npm at it, and at a cache and settings of its own in `folder`.
 */
export async function startRegistry(folder) {
  const cache = join(execFileSync('npm', ['config', 'get', 'cache'], { encoding: 'utf8' }).trim(), '_cacache')
  const locked = Object.entries(jsonAt(PROJECT, 'package-lock.json').packages)
    .filter(([, { integrity }]) => integrity !== undefined)
    .map(([path, entry]) => ({ name: path.split('node_modules/').at(-1), ...entry }))
  const published = []

  async function answer(request) {
    const path = decodeURIComponent(new URL(request.url, url).pathname.slice(1))
    if (request.method === 'PUT') {
      published.push(...Object.values((await json(request)).versions))
      return '{}'
    }
    const [name, file] = path.split('/-/')
    const entries = locked.filter((entry) => entry.name === name)
    if (file !== undefined) {
      const entry = entries.find(({ version }) => file.endsWith(`-${version}.tgz`))
      return entry && (await cacache.get.byDigest(cache, entry.integrity))
    }
    const versions = entries.map(({ integrity, ...entry }) => {
      const tarball = `${url}${name}/-/${name.split('/').at(-1)}-${entry.version}.tgz`
      return [entry.version, { ...entry, dist: { integrity, tarball } }]
    })
    if (versions.length > 0) return JSON.stringify({ name, versions: Object.fromEntries(versions) })
  }

  const server = createServer((request, response) =>
    answer(request).then(
      (body) => response.writeHead(body === undefined ? 404 : 200).end(body ?? '{}'),
      ({ message }) => response.writeHead(400).end(JSON.stringify({ error: `${message}. Run npm ci.` })),
    ),
  )
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const url = `http://127.0.0.1:${server.address().port}/`

  const settings = {
    registry: url,
    cache: join(folder, 'cache'),
    audit: false,
    fund: false,
    'update-notifier': false,
  }
  const userconfig = join(folder, 'npmrc')
  writeFileSync(userconfig, `${url.slice('http:'.length)}:_authToken=dummy\n`)
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^(npm_|vitest|node_env$)|_proxy$/i.test(name),
  )
  const own = Object.entries({ ...settings, userconfig }).map(([name, value]) => [
    `npm_config_${name}`,
    `${value}`,
  ])
  return {
    url,
    published,
    env: Object.fromEntries([...inherited, ...own]),
    close() {
      server.close()
      server.closeAllConnections()
    },
  }
}
