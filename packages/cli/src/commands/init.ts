import { parseJsonFile, quote } from '@stowage/datastore-core/internal'
import type { InitOptions } from '@stowage/repo'
import type { Command } from 'commander'
import { Failure } from '../failures.js'
import { readInput } from '../input.js'
import { define, type Session } from '../session.js'

const MAX_CONFIG_BYTES = 16_000_000

export function initCommand(program: Command, session: Session): void {
  define(
    program,
    'init [config]',
    "Make a new repo. A JSON file, or - for standard input, is merged over Kubo's defaults.",
    'stowage init',
    'stowage init --profile server',
    'stowage init --blocks pack',
    `echo '{"Datastore":{"StorageMax":"50GB"}}' | stowage init --repo ./my-repo -`,
  )
    .option(
      '-p, --profile <names>',
      "Kubo's profiles to apply, with commas between, such as server,unixfs-v1-2025",
    )
    .option(
      '--blocks <kind>',
      'the block store: flatfs (the default), or pack, which is faster, and which Kubo cannot open',
    )
    .action(
      async (
        file: string | undefined,
        { profile, blocks }: { profile?: string } & Pick<InitOptions, 'blocks'>,
      ) => {
        const repo = session.repo()
        await repo.init(
          file === undefined ? {} : parse(file, await readInput(file, session.signal, MAX_CONFIG_BYTES)),
          { profiles: profile ? profile.split(',') : [], blocks },
        )
        const peerId = await repo.config.get('Identity.PeerID')
        await session.output.result(
          { path: repo.path, peerId },
          `Made a repo at ${repo.path}`,
          `Peer id: ${peerId}`,
        )
      },
    )
}

function parse(file: string, bytes: Uint8Array): object {
  const source = file === '-' ? 'Standard input' : quote(file, 300)
  return parseJsonFile(bytes, (problem) => new Failure(`${source} ${problem}.`)).value
}
