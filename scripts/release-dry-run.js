// Releases a copy of the project with lerna, to a registry on loopback that keeps nothing.
import { execFile } from 'node:child_process'
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { runCommand } from './command.js'
import { startRegistry } from './local-registry.js'
import { commitCopyTo, PROJECT } from './project.js'

const BUMPS = ['patch', 'minor', 'major']

await runCommand({
  usage: `Usage: npm run release:dry -- [${BUMPS.join(' | ')}] [--folder PATH]`,
  check(_, [bump = 'patch', ...others]) {
    if (!BUMPS.includes(bump) || others.length > 0) throw new Error(`Name one of ${BUMPS.join(', ')}.`)
    return { bump }
  },
  async main({ bump, folder }, signal) {
    const scratch = mkdtempSync(join(folder, 'stowage-release-'))
    const registry = await startRegistry(scratch)
    try {
      const cwd = join(scratch, 'copy')
      commitCopyTo(cwd)
      symlinkSync(join(PROJECT, 'node_modules'), join(cwd, 'node_modules'))
      const run = (command, ...args) => promisify(execFile)(command, args, { cwd, env: registry.env, signal })
      await run(
        'node_modules/.bin/lerna',
        'publish',
        bump,
        '--yes',
        '--no-push',
        `--registry=${registry.url}`,
      )
      for (const name of registry.published.map(({ name, version }) => `${name}@${version}`).sort())
        console.log(`Would publish ${name}`)
    } finally {
      registry.close()
      rmSync(scratch, { recursive: true, force: true })
    }
  },
})
