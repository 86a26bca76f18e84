import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { seededRandom } from '../testing/seeded-random.js'
import { check, Expectations } from './check.js'
import { writeUntilKilled } from './kill.js'

const ROUNDS_PER_REPO = 20

/**
 * Kills a writer of a repo in `folder` at a random moment, round after round, and yields the number of writes
 * acknowledged in each. The seed fixes the writes and the moments, but not how far the writer has got by then.
 */
export async function* soak({ folder, rounds, seed, afterKill = () => {} }) {
  const random = seededRandom(seed)
  const [path, journal] = [join(folder, 'repo'), join(folder, 'journal')]
  let expectations = new Expectations()
  for (let round = 1; round <= rounds; round++) {
    await writeUntilKilled(
      join(import.meta.dirname, 'writer.js'),
      [path, journal, `${seed}.${round}`],
      random,
    )
    const acknowledged = expectations.read(journal)
    await afterKill(path)
    // Some recoveries are left to the next writer, which may be killed in them.
    const isLast = round % ROUNDS_PER_REPO === 0 || round === rounds
    if (random() < 0.7 || isLast) await check(path, expectations)
    if (isLast) {
      rmSync(path, { recursive: true, force: true })
      expectations = new Expectations()
    }
    yield acknowledged
  }
}
