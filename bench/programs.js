import { spawnSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { ENGINES, KUBO, NODE_24, RELEASE } from '../interop/programs.js'
import { ETCD } from '../testing/etcd-cluster.js'

const PROJECT = join(import.meta.dirname, '..')
export const GO_DRIVER = join(PROJECT, '.tools/store-speed')

const works = (command, ...args) => spawnSync(command, args, { cwd: PROJECT, stdio: 'ignore' }).status === 0

/** What some contenders need besides Node: how to get it ready, and what to say if that fails. */
export const PROGRAMS = {
  go: {
    ready: () =>
      works('go', 'build', '-C', 'interop/store-speed', '-modfile=../kubo/go.mod', '-o', GO_DRIVER, '.'),
    install: 'Go 1.26.5 or later',
  },
  kubo: { ready: () => works(KUBO, 'version'), install: 'Kubo (npm run install-kubo)' },
  kuboRpc: {
    ready: () => works(KUBO, 'version') && works(process.execPath, 'interop/peers/kubo-rpc-client.js'),
    install: 'Kubo and kubo-rpc-client (npm run install-kubo, npm run install-peers)',
  },
  engines: { ready: () => existsSync(ENGINES), install: "Kubo's engines (npm run install-engines)" },
  helia: { ready: () => works(NODE_24, '--version'), install: 'Helia (npm run install-peers)' },
  lmdb: {
    ready: () => works(process.execPath, 'interop/peers/lmdb.js'),
    install: 'lmdb (npm run install-peers)',
  },
  etcd: { ready: () => ETCD.found, install: `etcd (${ETCD.install})` },
  release: {
    ready: () => ETCD.found && existsSync(RELEASE.stamp),
    install: 'etcd and the first release (npm run install-release)',
  },
  syncfs: { ready: () => works('sync', '-f', '.'), install: "Linux's sync program" },
  rsync: { ready: () => works('rsync', '--version'), install: 'rsync' },
  strace: { ready: () => works('strace', '-o', '/dev/null', 'true'), install: 'strace' },
}

/** A command prefix that holds up the system calls of every thread: 2 ms for a file, 50 ms for a flush. */
export const SLOW_DISK = (() => {
  const [files, flushes] = ['%file,getdents64', 'fsync,fdatasync,syncfs']
  return [
    ...['strace', '--follow-forks', '--seccomp-bpf', '--quiet=all', '--output=/dev/null'],
    `--trace=${files},${flushes}`,
    `--inject=${files}:delay_enter=2ms`,
    `--inject=${flushes}:delay_enter=50ms`,
  ]
})()
