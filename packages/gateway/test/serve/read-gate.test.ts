import { expect, it, onTestFinished, vi } from 'vitest'
import { ReadGate } from '../../src/serve/read-gate.js'

/** A gate with 1,000 reads that end when the test says so. */
function crowded() {
  vi.useFakeTimers()
  onTestFinished(() => vi.useRealTimers())
  const [gate, running] = [new ReadGate(), []]
  const results = Array.from({ length: 1000 }, () =>
    gate.run(() => new Promise((resolve, reject) => running.push({ resolve, reject }))),
  )
  return { running, results }
}

it('lets fewer reads run once blocks turn out to be large', async () => {
  const { running } = crowded()
  expect(running).toHaveLength(32)
  for (const { resolve } of running.splice(0)) resolve(new Uint8Array(2 ** 20))
  await vi.advanceTimersByTimeAsync(0)
  expect(running).toHaveLength(8)
})

it('passes on a failure, and gives its place to the next read', async () => {
  const { running, results } = crowded()
  running.shift().reject(new Error('failed'))
  await expect(results[0]).rejects.toThrow('failed')
  expect(running).toHaveLength(32)
})

it('keeps no read waiting behind those that never end, and then leaves no timer', async () => {
  const { running } = crowded()
  await vi.runAllTimersAsync()
  expect(running).toHaveLength(1000)
})
