import type { Command } from 'commander'
import type { Session } from '../../session.js'
import type { Remote } from './remote.js'

export function tokenCommands(_cluster: Command, _session: Session, _remote: Remote): void {}
