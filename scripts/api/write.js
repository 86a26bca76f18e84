import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { PROJECT } from '../project.js'
import { API_FOLDER, PUBLIC_PACKAGES, pageOf } from './pages.js'

mkdirSync(join(PROJECT, API_FOLDER), { recursive: true })
for (const pack of PUBLIC_PACKAGES) writeFileSync(join(PROJECT, API_FOLDER, `${pack.name}.md`), pageOf(pack))
