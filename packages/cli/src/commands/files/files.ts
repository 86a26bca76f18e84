import { type Command, Option } from 'commander'
import { define, type Session } from '../../session.js'
import { editCommands } from './edit.js'
import { readCommands } from './read.js'
import { statCommand } from './stat.js'
import { TreeSession } from './tree-session.js'

export function filesCommands(program: Command, session: Session): void {
  const files = define(
    program,
    'files',
    "Edit and read a tree of files by path: Kubo's MFS, or the tree of a tag.",
    'stowage files cp -p /ipfs/CID /photos/2026',
    'stowage files ls -l --tag users/alice /',
  )
    .option('--tag <name>', 'the tree of this tag, which the first change makes')
    // Scripts for Kubo pass it. Here every change is flushed.
    .addOption(new Option('-f, --flush').hideHelp())
  const trees = new TreeSession(session, files)
  for (const add of [readCommands, statCommand, editCommands]) add(files, trees)
}
