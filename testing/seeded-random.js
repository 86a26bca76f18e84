import { hash } from 'node:crypto'

/** Numbers from 0 up to 1, the same ones for the same seed. */
export function seededRandom(seed) {
  let count = 0
  return () => Number.parseInt(hash('sha256', `${seed} ${count++}`).slice(0, 8), 16) / 2 ** 32
}

/** Seeds for a costly test. Each major version of Node has its own, so that a run on a second one tries new cases. */
export function seeds(count) {
  const first = (Number.parseInt(process.versions.node, 10) - 20) * count
  return Array.from({ length: count }, (_, n) => first + n)
}
