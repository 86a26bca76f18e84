import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { InvalidConfigError } from '@stowage/repo'
import { expect, it } from 'vitest'
import { tempFolder } from '../../../testing/folders.js'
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
