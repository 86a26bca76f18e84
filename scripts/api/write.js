import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { PACKAGES, PROJECT } from '../project.js'
import { API_FOLDER, pageOf } from './pages.js'

mkdirSync(join(PROJECT, API_FOLDER), { recursive: true })
for (const pack of PACKAGES) writeFileSync(join(PROJECT, API_FOLDER, `${pack.name}.md`), pageOf(pack))
