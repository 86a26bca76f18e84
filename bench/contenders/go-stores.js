import { execFileSync } from 'node:child_process'
import { GO_DRIVER } from '../programs.js'

/** `engine` is flatfs, pebble or badger, and `goroutines` is how many calls or batches are in flight. */
function run({ engine, call, folder, count, size, sync = true, goroutines: width = 1 }) {
  const flags = Object.entries({ engine, call, folder, count, size, sync, width }).map(
    ([name, value]) => `-${name}=${value}`,
  )
  return { count, seconds: Number(execFileSync(GO_DRIVER, flags, { encoding: 'utf8' })) }
}

export { run as putMany, run as getMany, run as has }
