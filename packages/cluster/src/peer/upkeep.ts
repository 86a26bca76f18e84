import type { BackgroundJobs } from './background-jobs.js'
import type { Parts } from './parts.js'

export function startUpkeep(_parts: Parts, _jobs: BackgroundJobs): void {}
