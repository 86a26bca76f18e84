import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { InvalidConfigError } from '@stowage/repo'
import { expect, it } from 'vitest'
import { PROJECT, tempFolder } from '../../../testing/folders.js'
import { readPeerConfig, readServeConfig } from '../src/index.js'

it.each([readPeerConfig, readServeConfig])(
  "$name throws the repo's class of error for a wrong file",
  (read) => {
    const file = join(tempFolder(), 'config.toml')
    writeFileSync(file, 'token = 5')
    expect(() => read(file)).toThrow(InvalidConfigError)
    expect(() => read(file)).toThrow(`"token" in ${file} has to be text in quotes.`)
  },
)

it("takes every default as the manual's table of settings writes it", () => {
  const page = readFileSync(join(PROJECT, 'docs/cluster-peers.md'), 'utf8')
  const settings = [...page.matchAll(/^\| (`\w+`(?:; `\w+`)*) \| (`".*?"`) \|/gm)].flatMap(
    ([, names, values]) =>
      names.split('; ').map((name, at) => `${name} = ${values.split('; ')[at]}`.replaceAll('`', '')),
  )
  const file = join(tempFolder(), 'config.toml')
  writeFileSync(file, settings.join('\n'))
  expect(readPeerConfig(file)).toMatchObject({
    scrubInterval: 604_800_000,
    scrubRate: 2 ** 23,
    stallTimeout: 120_000,
  })
})
