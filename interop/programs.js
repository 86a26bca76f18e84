import { existsSync } from 'node:fs'
import { join } from 'node:path'

// Never an `ipfs` from PATH: the tests are written for the version in kubo/go.mod.
export const KUBO = process.env.STOWAGE_KUBO ?? join(import.meta.dirname, '../.tools/ipfs')
/** The driver of goleveldb, pebble and badger in engines/. */
export const ENGINES = join(import.meta.dirname, '../.tools/engines')

const release = join(import.meta.dirname, '../.tools/release')
/** Stowage's first release. `stamp` is written once it is built. */
export const RELEASE = {
  commit: 'aaa34c59b8e2f080caa34def15cd3da5df9544d2',
  folder: release,
  stamp: join(release, '.built'),
  program: join(release, 'packages/cli/bin/stowage.js'),
}

export const PEERS = join(import.meta.dirname, 'peers')
const platform = `${process.platform === 'darwin' ? 'bin-' : ''}${process.platform}-${process.arch}`
/** Comes with the peers, since Helia does not load on Node 20. */
export const NODE_24 = join(PEERS, `node_modules/node-${platform}/bin/node`)
const libc = process.platform === 'linux' ? '-glibc' : ''
export const DENO = join(PEERS, `node_modules/@deno/${process.platform}-${process.arch}${libc}/deno`)

const otherNode = process.env.STOWAGE_OTHER_NODE ?? (existsSync(NODE_24) ? NODE_24 : process.execPath)
/** For a test that runs once, since what it prepares is costly, and then tries the result on each Node at hand. */
export const NODES = [...new Set([process.execPath, otherNode])]
