import { once } from 'node:events'
import { request } from 'node:http'
import { json, text } from 'node:stream/consumers'
import { setImmediate as tick } from 'node:timers/promises'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { gate } from '../../../testing/data.js'
import { uploadIn } from '../src/internal.js'
import { listening } from './listening.js'

const MiB = 2 ** 20

/** A POST whose body is left to the test. Its `response` is set once there is one. */
function begin(url, headers = {}) {
  const sent = request(url, { method: 'POST', headers, agent: false }).on('error', () => {})
  onTestFinished(() => void sent.destroy())
  sent.flushHeaders()
  return sent.once('response', (response) => Object.assign(sent, { response }))
}

async function until(isDone) {
  while (!isDone()) await tick()
}

const responseTo = (sent) => until(() => sent.response).then(() => sent.response)

describe('a streamed upload', () => {
  /** The clock moves only when the test moves it. The route awaits `pause` before it reads, and after each piece. */
  async function uploading(pause = () => {}) {
    const route = { bytes: 0, hasBegun: false, hasEnded: false }
    const { url } = await listening(({ app }) =>
      app.post('/', async (request) => {
        const pieces = uploadIn(request, Infinity)
        route.hasBegun = true
        try {
          await pause()
          for await (const piece of pieces) {
            route.bytes += piece.length
            await pause()
          }
          return route.bytes
        } finally {
          route.hasEnded = true
        }
      }),
    )
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] })
    onTestFinished(() => vi.useRealTimers())
    const sent = begin(url)
    await until(() => route.hasBegun)
    /** Resolves to whether the upload still goes on. */
    async function sendAfter(seconds, bytes) {
      await vi.advanceTimersByTimeAsync(seconds * 1000)
      const expected = route.bytes + bytes
      sent.write(Buffer.alloc(bytes))
      await until(() => route.bytes === expected || route.hasEnded)
      return !route.hasEnded
    }
    return { sent, sendAfter }
  }

  it.each([
    { bytes: 1, seconds: 70 },
    { bytes: 5000, seconds: 110 },
  ])(
    'of $bytes bytes every 10 s is told within $seconds s that it is too slow, whatever came before',
    async ({ bytes, seconds }) => {
      const { sent, sendAfter } = await uploading()
      await sendAfter(0, MiB)
      let passed = 10
      while (passed < 1000 && (await sendAfter(10, bytes))) passed += 10
      expect([passed >= 60, passed <= seconds]).toEqual([true, true])
      expect(await json(await responseTo(sent))).toMatchObject({
        status: 408,
        message: expect.stringMatching(/1 KiB a second/),
      })
    },
  )

  it('goes on for an hour at the least rate, with pauses of almost a minute', async () => {
    const { sent, sendAfter } = await uploading()
    for (let minute = 0; minute < 62; minute++) expect(await sendAfter(59, 59 * 1024)).toBe(true)
    expect(await text(await responseTo(sent.end()))).toBe(String(62 * 59 * 1024))
  })

  it('is not charged for the time in which the server does not read', async () => {
    let pause = gate()
    const { sent, sendAfter } = await uploading(() => pause.opened)
    for (let round = 0; round < 3; round++) {
      await vi.advanceTimersByTimeAsync(3_600_000)
      const ended = pause
      pause = gate()
      ended.open()
      expect(await sendAfter(15, 1)).toBe(true)
    }
    pause.open()
    expect(await text(await responseTo(sent.end()))).toBe('3')
  })
})

describe('bodies that are read whole', () => {
  async function buffering(maxBodyBytes = MiB) {
    const [onError, arrived] = [vi.fn(), []]
    const served = await listening(({ app }) => app.post('/', async ({ body }) => body), {
      maxBodyBytes,
      onError,
    })
    served.listener.app.server.on('request', (request) => arrived.push(request))
    /** Resolves once the server has read all that was sent. */
    async function stall(bytes) {
      const at = arrived.length
      const sent = begin(served.url, { 'content-length': maxBodyBytes })
      await new Promise((resolve) => sent.write(Buffer.alloc(bytes), resolve))
      await until(() => arrived[at]?.socket.bytesRead === sent.socket.bytesWritten)
      return sent
    }
    async function stallMany(count, bytes) {
      const all = []
      while (all.length < count) all.push(await stall(bytes))
      return all
    }
    return { ...served, onError, arrived, stallMany }
  }
  const finish = (sent, bytes) =>
    responseTo(sent.end(Buffer.alloc(bytes))).then((got) => got.resume().statusCode)

  it('take 64 MiB at most, and the longest silent make way for those that arrive', async () => {
    const { http, stallMany, onError, arrived } = await buffering()
    const [first, ...others] = await stallMany(64, MiB - 2)
    first.write('a')
    await once(arrived[0], 'data')
    const later = await stallMany(5, MiB - 2)
    expect((await http('POST /', 'b'.repeat(MiB))).text === 'b'.repeat(MiB)).toBe(true)
    for (const sent of others.splice(0, 6))
      expect(await responseTo(sent)).toMatchObject({ statusCode: 503, headers: { 'retry-after': '1' } })
    const statuses = [await finish(first, 1)]
    for (const sent of [...others, ...later]) statuses.push(await finish(sent, 2))
    expect(statuses).toEqual(Array(63).fill(200))
    expect(onError).not.toHaveBeenCalled()
  })

  it('all arrive if their clients keep sending, though they do not fit at once', async () => {
    const { url, arrived } = await buffering()
    const all = Array.from({ length: 150 }, () => begin(url, { 'content-length': MiB }))
    for (const sent of all) sent.once('response', (response) => response.resume())
    const piece = Buffer.alloc(MiB / 16)
    await until(() => arrived.length === all.length)
    for (let round = 1; round < 16; round++) {
      for (const sent of all) sent.write(piece)
      const isRead = (request) =>
        request.isPaused() || request.socket.destroyed || request.socket.bytesRead > round * piece.length
      await until(() => arrived.every(isRead))
    }
    expect(await Promise.all(all.map((sent) => finish(sent, piece.length)))).toEqual(Array(150).fill(200))
  })

  it('let in a client that sends before the many that have stalled while they waited', async () => {
    const { url, http, stallMany, arrived } = await buffering()
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] })
    onTestFinished(() => vi.useRealTimers())
    await stallMany(64, 20_000)
    for (let n = 0; n < 100; n++) begin(url, { 'content-length': MiB }).write(Buffer.alloc(20_000))
    const areWaiting = (count) => arrived.filter((request) => request.isPaused()).length === count
    await until(() => areWaiting(100))
    const answer = http('POST /', 'b'.repeat(MiB))
    await until(() => areWaiting(101))
    await vi.advanceTimersByTimeAsync(2000)
    expect((await answer).status).toBe(200)
  })

  it('take no room for a length that is only announced, or for a client that has gone', async () => {
    const { stallMany, arrived, onError } = await buffering()
    const idle = await stallMany(100, 1)
    for (let round = 0; round < 2; round++) {
      for (const sent of await stallMany(40, MiB - 1)) sent.destroy()
      await until(() => arrived.slice(100).every(({ closed }) => closed))
    }
    for (const sent of idle) expect(await finish(sent, MiB - 1)).toBe(200)
    expect(onError).not.toHaveBeenCalled()
  })

  it('have more room where one may be larger than that', async () => {
    const { stallMany } = await buffering(65 * MiB)
    const [sent] = await stallMany(1, 65 * MiB - 1)
    expect(await finish(sent, 1)).toBe(200)
  })

  it('are put together from pieces of any size, with no length given', async () => {
    const sent = begin((await buffering()).url)
    const pieces = Array.from({ length: 300 }, (_, n) => String(n).repeat(n % 7 === 0 ? n : 1))
    for (const piece of pieces) sent.write(piece)
    expect(await text(await responseTo(sent.end()))).toBe(pieces.join(''))
  })
})
