import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { Key } from '@stowage/interface-datastore'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { expect, it } from 'vitest'
import { HELLO_RAW, shell } from './shell.js'

const UNKNOWN = CID.createV1(0x55, create(0x300001, new Uint8Array(32)))

function write(path, content) {
  mkdirSync(dirname(path), { recursive: true })
  writeFileSync(path, content)
}

/** Writes a block's file as flatfs names it, or with the prefix B as Helia does. */
function writeBlock(folder, cid, content, prefix = '') {
  const name = Key.fromBinary(cid.multihash.bytes).baseNamespace()
  write(join(folder, name.slice(-3, -1), `${prefix}${name}.data`), content)
}

it('every command that copies a damaged block names it, and exits with 5', async () => {
  const { cwd, path, fails } = await shell()
  writeBlock(join(path, 'blocks'), CID.parse(HELLO_RAW), 'hello XXXXd')
  writeBlock(join(cwd, 'helia'), CID.parse(HELLO_RAW), 'hello XXXXd', 'B')
  for (const command of [
    `dag export ${HELLO_RAW}`,
    `get -o file ${HELLO_RAW}`,
    'convert --copy-to copy',
    'convert --blocks levelds',
    'migrate --helia-blocks helia',
  ])
    await fails(command, 5, HELLO_RAW)
  expect(['file', 'copy'].filter((name) => existsSync(join(cwd, name)))).toEqual([])
})

it('a copy says what it has not checked, and what it has left out', async () => {
  const { cwd, path, run } = await shell()
  writeBlock(join(path, 'blocks'), UNKNOWN, 'x')
  writeBlock(join(cwd, 'helia'), UNKNOWN, 'x', 'B')
  for (const command of [`dag export ${UNKNOWN}`, `get ${UNKNOWN}`, 'migrate --helia-blocks helia'])
    expect(await run(command)).toMatchObject({ code: 0, stderr: expect.stringMatching(/ 1 block without/) })

  write(join(path, 'denylists/a.deny'), 'blocked')
  write(join(path, 'blocks/notes'), 'mine')
  const { code, stderr } = await run('convert --copy-to copy')
  expect(stderr).toMatch(/^Left out .*blocks\/notes.*\n.* 1 block without a check/)
  expect([code, readFileSync(join(cwd, 'copy/denylists/a.deny'), 'utf8')]).toEqual([0, 'blocked'])
})
