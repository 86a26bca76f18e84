import { setTimeout as sleep } from 'node:timers/promises'
import type { BackgroundJobs } from '../peer/background-jobs.js'
import type { Parts } from '../peer/parts.js'

const LOOK_EVERY = 200

/** Starts the scrub, and the reports of repairs and of lost peers. */
export function startUpkeep(parts: Parts, jobs: BackgroundJobs): void {
  const { tracker, events, scrub, settings } = parts
  tracker.on('mended', (cid) => events.pin('mended', cid))
  tracker.on('failed', (cid, error) => events.pin('copy-failed', cid, error))
  jobs.start((signal) => scrub.run(signal))
  if (settings.etcd !== undefined) jobs.start((signal) => reportLosses(parts, signal))
}

/** It polls the roster, since no change in the store marks a peer that was already silent when this one started. */
async function reportLosses({ roster, events }: Parts, signal: AbortSignal): Promise<never> {
  for (let lost: string[] = []; ; await sleep(LOOK_EVERY, undefined, { signal })) {
    const { staying } = roster
    const silent = staying.filter(({ id }) => roster.isSilent(id))
    for (const member of staying) {
      const [was, is] = [lost.includes(member.id), silent.includes(member)]
      if (is && !was) events.peerLost(member)
      if (was && !is) events.peerReturned(member)
    }
    lost = silent.map(({ id }) => id)
  }
}
