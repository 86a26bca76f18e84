import { createHash, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { request } from 'node:http'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { Repo } from '@stowage/repo'
import { mfs } from '@stowage/unixfs'
import { expect, it, onTestFinished } from 'vitest'
import { tempFolder } from '../../testing/folders.js'
import { start } from '../../testing/processes.js'
import { ownerPidOf } from '../../testing/sharers.js'
import { stowage } from '../../testing/stowage.js'

const MAX_PHOTO_BYTES = 20 * 1024 * 1024
const hashOf = (bytes) => createHash('sha256').update(bytes).digest('hex')

async function startService(workers, gcSeconds = 600) {
  const path = join(tempFolder(), 'repo')
  const args = [path, '--port=0', `--workers=${workers}`, `--gc-seconds=${gcSeconds}`]
  const service = start(process.execPath, ['examples/photo-service.js', ...args], { detached: true })
  // The workers are in its process group.
  onTestFinished(() => void process.kill(-service.child.pid, 'SIGKILL'))
  let port = ''
  async function nextWorker() {
    const line = /^Worker (\d+) listens at .*:(\d+)$/.exec(await service.nextLine())
    port = line[2]
    return Number(line[1])
  }
  const pids = []
  while (pids.length < workers) pids.push(await nextWorker())

  /** The target goes as it is, on a connection of its own, which any worker may get. */
  const begin = (method, target) => request({ host: '127.0.0.1', port, method, path: target, agent: false })
  async function send(method, target, body?) {
    const [response] = await once(begin(method, target).end(body), 'response')
    const worker = Number(response.headers['x-worker'])
    return { status: response.statusCode, worker, body: await buffer(response) }
  }
  const statusOf = async (...call) => (await send(...call)).status
  const list = async (user) =>
    String((await send('GET', `/${user}`)).body)
      .split('\n')
      .filter(Boolean)
      .map((line) => JSON.parse(line))
  return { path, pids, nextWorker, begin, send, statusOf, list }
}

it('keeps a shared photo until its last user deletes it, and then frees it by itself', async () => {
  const { path, send, statusOf, list } = await startService(2, 0.2)
  const photo = randomBytes(600_000)
  expect(await statusOf('PUT', '/alice/cat.jpg', photo)).toBe(204)
  expect(await statusOf('POST', '/alice/cat.jpg?to=bob')).toBe(204)
  expect(await statusOf('POST', '/alice/cat.jpg?to=bob')).toBe(409)
  expect(await statusOf('DELETE', '/alice/cat.jpg')).toBe(204)
  expect(await statusOf('GET', '/alice/cat.jpg')).toBe(404)
  await stowage(['--repo', path, 'gc'])
  expect([await list('alice'), await list('bob')]).toEqual([[], [{ name: 'cat.jpg', size: photo.length }]])
  expect(hashOf((await send('GET', '/bob/cat.jpg')).body)).toBe(hashOf(photo))

  const repo = new Repo(path, { readOnly: true })
  await repo.open()
  onTestFinished(() => repo.close())
  const { cid } = await mfs(repo, { tag: 'photos/bob' }).stat('/cat.jpg')
  expect(await statusOf('DELETE', '/bob/cat.jpg')).toBe(204)
  await expect.poll(() => repo.blocks.has(cid)).toBe(false)
})

it("takes names as text, and refuses those that lead out of the user's tree", async () => {
  const { send, statusOf, list } = await startService(1)
  const names = ['ipfs', 'a "b" <i>?#%.jpg', '猫.jpg']
  for (const name of names) {
    expect(await statusOf('PUT', `/alice/${encodeURIComponent(name)}`, name)).toBe(204)
    expect(String((await send('GET', `/alice/${encodeURIComponent(name)}`)).body)).toBe(name)
  }
  const outside = ['..', '%2e%2e', '.', '../alice/ipfs', '..%2Falice%2Fipfs', 'ipfs/bafkqaaa', 'a%0Ab', '%ff']
  const targets = [...outside.map((name) => `/bob/${name}`), `/bob/${'x'.repeat(256)}`, '/../x', '//x']
  for (const target of targets)
    for (const method of ['GET', 'PUT', 'POST', 'DELETE'])
      expect([method, target, await statusOf(method, `${target}?to=bob`)]).toEqual([method, target, 400])
  for (const query of ['', '?to=', '?to=../bob'])
    expect(await statusOf('POST', `/alice/ipfs${query}`)).toBe(400)
  expect(await list('bob')).toEqual([])
  expect((await list('alice')).map(({ name }) => name).sort()).toEqual(names.toSorted())
})

it('refuses an upload as it passes the limit, and keeps neither that nor one that is cut off', async () => {
  const { begin, statusOf, list } = await startService(1)
  const cutOff = begin('PUT', '/alice/half').on('error', () => {})
  await new Promise((written) => cutOff.write(randomBytes(2 ** 20), written))
  cutOff.destroy()

  const endless = begin('PUT', '/alice/endless').on('error', () => {})
  endless.write(Buffer.alloc(MAX_PHOTO_BYTES + 1))
  expect((await once(endless, 'response'))[0].statusCode).toBe(413)
  endless.destroy()

  expect(await statusOf('PUT', '/alice/largest', Buffer.alloc(MAX_PHOTO_BYTES))).toBe(204)
  expect(await list('alice')).toEqual([{ name: 'largest', size: MAX_PHOTO_BYTES }])
})

it('loses no acknowledged photo to a kill of the owner, with a GC and a backup beside it', async () => {
  const { path, pids, nextWorker, send } = await startService(3, 1)
  const backup = join(tempFolder(), 'backup')
  const acknowledged = new Map()
  const [workers, statuses] = [new Set(), new Set()]
  let [isOver, count, lost] = [false, 0, 0]
  const lanes = Array.from({ length: 6 }, async () => {
    while (!isOver) {
      const n = count++
      const [target, photo] = [`/user-${n % 2}/${n}.jpg`, randomBytes(n % 5 === 0 ? 300_000 : 2000)]
      const answer = await send('PUT', target, photo).catch(() => void lost++)
      if (answer === undefined) continue
      statuses.add(answer.status)
      workers.add(answer.worker)
      acknowledged.set(target, hashOf(photo))
    }
  })
  const allWorkers = () => expect.poll(() => workers).toEqual(new Set(pids))
  const uploads = (more) => expect.poll(() => acknowledged.size).toBeGreaterThan(acknowledged.size + more)

  let beforeBackup = new Map()
  try {
    await allWorkers()
    await uploads(20)
    process.kill(ownerPidOf(path), 'SIGKILL')
    pids.push(await nextWorker())
    beforeBackup = new Map(acknowledged)
    await Promise.all([stowage(['--repo', path, 'gc']), stowage(['--repo', path, 'backup', backup])])
    await allWorkers()
    await uploads(20)
  } finally {
    isOver = true
    await Promise.all(lanes)
  }
  expect(statuses).toEqual(new Set([204]))
  // Only the requests that the killed worker had can be without an answer.
  expect(lost).toBeLessThanOrEqual(lanes.length)

  await stowage(['--repo', path, 'gc'])
  for (const [target, hash] of acknowledged) expect(hashOf((await send('GET', target)).body)).toBe(hash)
  const copy = new Repo(backup, { readOnly: true })
  await copy.open()
  onTestFinished(() => copy.close())
  for (const [target, hash] of beforeBackup) {
    const [, user, name] = target.split('/')
    expect(hashOf(await buffer(mfs(copy, { tag: `photos/${user}` }).cat(`/${name}`)))).toBe(hash)
  }
})
