import { createHash, randomBytes } from 'node:crypto'
import { readFile, readlink } from 'node:fs/promises'
import { hostname } from 'node:os'
import { basename } from 'node:path'
import { hasCode, quote } from '@stowage/datastore-core/internal'

// A holder's tag is `<pid>-<start time>-<machine>-<random>`. The start time tells a process from a later one
// with its id, and the machine says whether the id means anything here. /proc is read where there is one.

const TAG = /^([1-9]\d*)-(\d+)-([0-9a-f]+)-[0-9a-f]+$/

const readProc = (path: string): Promise<string> => readFile(`/proc/${path}`, 'utf8').catch(() => '')

/** The fields of /proc/<pid>/stat from the third on. The second, a name, may hold spaces. */
async function processStat(pid: number): Promise<{ state?: string; started: string }> {
  const fields = (await readProc(`${pid}/stat`)).replace(/^.*\) /s, '').split(' ')
  return { state: fields[0], started: fields[19] ?? '0' }
}

async function machineId(): Promise<string> {
  const parts = [
    hostname(),
    await readProc('sys/kernel/random/boot_id'),
    await readlink('/proc/self/ns/pid').catch(() => ''),
  ]
  return createHash('sha256').update(parts.join('\n')).digest('hex').slice(0, 16)
}

/** The start of a tag. It is the same in all threads of this process. */
export async function processTag(): Promise<string> {
  const { started } = await processStat(process.pid)
  return [process.pid, started, await machineId()].join('-')
}

export async function newTag(): Promise<string> {
  return `${await processTag()}-${randomBytes(6).toString('hex')}`
}

export function isTag(name: string): boolean {
  return TAG.test(name)
}

/** A paused process is alive. One on another machine or in another container is `unknown`. */
export async function livenessOf(tag: string): Promise<'alive' | 'dead' | 'unknown'> {
  const [, pid, started, machine] = TAG.exec(tag) ?? []
  if (machine !== (await machineId())) return 'unknown'
  try {
    process.kill(Number(pid), 0)
  } catch (error) {
    if (hasCode(error, 'ESRCH')) return 'dead'
  }
  const now = await processStat(Number(pid))
  return now.state === 'Z' || (now.started !== '0' && now.started !== started) ? 'dead' : 'alive'
}

export async function describeTag(tag: string): Promise<string | undefined> {
  const liveness = isTag(tag) ? await livenessOf(tag) : 'dead'
  const pid = Number.parseInt(tag, 10)
  if (liveness === 'unknown') return `process ${pid} on another machine or in another container`
  return liveness === 'alive' ? describeProcess(pid) : undefined
}

/** The process with a classic `fcntl` lock on a file, such as Kubo. Linux does not tell for other locks. */
export async function describeLockOwner(inode: bigint): Promise<string | undefined> {
  const pid = new RegExp(`^\\d+: POSIX +\\w+ +WRITE +([1-9]\\d*) \\w+:\\w+:${inode} `, 'm').exec(
    await readProc('locks'),
  )?.[1]
  return pid === undefined ? undefined : describeProcess(Number(pid))
}

async function describeProcess(pid: number): Promise<string> {
  if (pid === process.pid) return `another Repo in this process (${pid})`
  // Not `comm`, which is the main thread's name: in Node 24, "MainThread".
  const [program = ''] = (await readProc(`${pid}/cmdline`)).split('\0')
  const name = basename(program)
  return name === '' ? `process ${pid}` : `process ${pid} (${quote(name)})`
}
