import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { InvalidConfigError } from '@stowage/repo'
import { expect, it } from 'vitest'
import { PROJECT, tempFolder } from '../../../testing/folders.js'
import { readPeerConfig, readServeConfig } from '../src/index.js'
import { settingsOf } from '../src/peer/options.js'

it.each([readPeerConfig, readServeConfig])(
  "$name throws the repo's class of error for a wrong file",
  (read) => {
    const file = join(tempFolder(), 'config.toml')
    writeFileSync(file, 'token = 5')
    expect(() => read(file)).toThrow(InvalidConfigError)
    expect(() => read(file)).toThrow(`"token" in ${file} has to be text in quotes.`)
  },
)

it.each([
  ['name', '""'],
  ['kubo', '"ftp://127.0.0.1"'],
  ['allocate_by', '"chance"'],
  ['replication_min', '-3'],
  ['replication_max', '-3'],
  ['peer_timeout', '"1s"'],
  ['stall_timeout', '"1ms"'],
  ['resync_interval', '"8d"'],
  ['scrub_interval', '"999d"'],
  ['fetch_from', '["127.0.0.1"]'],
  ['allowed_origins', '["*"]'],
  ...['api', 'pinning', 'proxy', 'peers', 'gateway'].map((name) => [
    `listen.${name}`,
    '70000\nkubo = "http://127.0.0.1:1"',
  ]),
  ['etcd', '{ endpoints = "http://127.0.0.1:1", timeout = "2h" }'],
])('names the key %s when its value is out of range', (key, value) => {
  const file = join(tempFolder(), 'config.toml')
  writeFileSync(file, `${key} = ${value}`)
  expect(() => settingsOf(readPeerConfig(file))).toThrow(
    expect.objectContaining({ code: 'ERR_INVALID_PARAMETERS', message: expect.stringContaining(key) }),
  )
})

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
