import { createRequire } from 'node:module'
import { Command, Option } from 'commander'
import { cidBase } from './cid-base.js'
import { addCommand } from './commands/add.js'
import { blockCommands } from './commands/block.js'
import { clusterCommands } from './commands/cluster/cluster.js'
import { configCommand } from './commands/config.js'
import { dagCommands } from './commands/dag.js'
import { datastoreCommands } from './commands/ds.js'
import { fetchCommand } from './commands/fetch.js'
import { filesCommands } from './commands/files/files.js'
import { gatewayCommand } from './commands/gateway.js'
import { initCommand } from './commands/init.js'
import { moveCommands } from './commands/moves.js'
import { pinCommands } from './commands/pin.js'
import { readCommands } from './commands/read.js'
import { serveCommand } from './commands/serve.js'
import { statCommand } from './commands/stat.js'
import { tagCommands } from './commands/tag.js'
import { upkeepCommands } from './commands/upkeep.js'
import { EXIT_HELP } from './failures.js'
import { withKuboAdvice } from './kubo-advice.js'
import type { Output } from './output.js'
import { Session } from './session.js'

const COMMANDS = [
  ...[
    initCommand,
    addCommand,
    readCommands,
    filesCommands,
    blockCommands,
    pinCommands,
    tagCommands,
    dagCommands,
    fetchCommand,
  ],
  ...[configCommand, statCommand, upkeepCommands, moveCommands, datastoreCommands],
  ...[gatewayCommand, serveCommand, clusterCommands],
]

const EXAMPLES = `Examples:
  stowage init
  stowage add -r photos
  stowage cat CID/2024/beach.jpg > beach.jpg
  stowage add --help`

export async function run(args: string[], output: Output, signal: AbortSignal): Promise<void> {
  const program = createProgram(output, signal)
  let command: Command | undefined
  program.hook('preAction', (_, chosen) => {
    command = chosen
  })
  await program.parseAsync(withoutTruthValues(args, program), { from: 'user' }).catch(async (error) => {
    throw await withKuboAdvice(error, command, new Session(program, output, signal))
  })
  await output.flush()
  output.endProgress()
}

export function createProgram(output: Output, signal: AbortSignal): Command {
  const program = new Command('stowage')
    .description('Files, pins and blocks in an IPFS repo that Kubo also opens.')
    .version(createRequire(import.meta.url)('#manifest').version)
    .option('--repo <path>', 'the repo (default: IPFS_PATH, or else ~/.ipfs)')
    .option('--json', 'print each result as a line of JSON')
    .option('--cid-base <name>', 'print CIDs in this multibase, such as base32', (name) => {
      output.cidBase = cidBase(name)
      return name
    })
    .addOption(new Option('--offline').hideHelp())
    .addHelpText('after', `\n${EXAMPLES}\n\n${EXIT_HELP}`)
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({ outputError: () => {} })
    .exitOverride()
    .on('option:json', () => {
      output.json = true
    })
  const session = new Session(program, output, signal)
  for (const add of COMMANDS) add(program, session)
  return program
}

/** Kubo's flags can be written `--pin=false` and `-r=true`. */
function withoutTruthValues(args: string[], program: Command): string[] {
  let command = program
  let options = [...program.options]
  const end = args.includes('--') ? args.indexOf('--') : args.length
  return args.flatMap((arg, at) => {
    const inner = command.commands.find((inner) => inner.name() === arg)
    if (inner !== undefined) [command, options] = [inner, [...options, ...inner.options]]
    const [, flag, value] = (at < end && /^(-[\w-]+)=(true|false)$/.exec(arg)) || []
    const option = options.find(({ short, long }) => flag !== undefined && (short === flag || long === flag))
    if (option?.long === undefined || option.required) return arg
    const negation = `--no-${option.long.slice(2)}`
    return value === 'true' ? option.long : options.some(({ long }) => long === negation) ? negation : []
  })
}
