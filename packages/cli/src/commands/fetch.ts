import { formatBytes } from '@stowage/datastore-core/internal'
import type { FetchOptions } from '@stowage/gateway'
import type { Command } from 'commander'
import { duration, size } from '../input.js'
import { define, plural, type Session } from '../session.js'
import { MAX_BIG_BLOCK_BYTES } from './block.js'

export interface SourceFlags {
  maxBytes?: number
  timeout?: number
  allowBigBlock?: boolean
}

export const repeated = (url: string, urls: string[] = []): string[] => [...urls, url]

/** The flags of every command that fetches. */
export const withSourceFlags = (command: Command): Command =>
  command
    .option('--max-bytes <size>', 'fail rather than store more than this, such as 500MB', size)
    .option('--timeout <duration>', 'how long a source may stall (default: 30s)', duration)
    .option('--allow-big-block', 'take blocks of more than the 2 MiB that IPFS nodes exchange')

export function sourceOptions(
  { output, signal }: Session,
  from: string[],
  { maxBytes, timeout, allowBigBlock }: SourceFlags,
): Omit<FetchOptions, 'pin' | 'hold'> {
  return {
    from,
    maxBytes,
    timeout,
    maxBlockSize: allowBigBlock ? MAX_BIG_BLOCK_BYTES : undefined,
    signal,
    onProgress: ({ blocks, bytes, source }) =>
      output.progress(() => `${plural(blocks, 'block')}, ${formatBytes(bytes)}, from ${source}`),
  }
}

export function fetchCommand(program: Command, session: Session): void {
  const command = define(
    program,
    'fetch <path>',
    'Get a DAG, or the part under a path, from HTTP gateways, and pin it. Each block is checked, and what the repo has is skipped.',
    'stowage fetch --from http://127.0.0.1:8080 CID',
    'stowage fetch --from https://a.example --from https://b.example --max-bytes 2GB CID/photos',
  )
    .requiredOption('--from <url>', 'a gateway to ask; can be repeated', repeated)
    .option('--pin', 'pin what the path leads to (the default)')
    .option('--no-pin', 'leave it to the next gc')
    .option('--pin-name <name>', 'a name for the pin')
  withSourceFlags(command).action(
    async (path: string, flags: SourceFlags & { from: string[]; pin?: boolean; pinName?: string }) => {
      // Loaded only here, so that other commands start as fast without it.
      const { fetchDag } = await import('@stowage/gateway')
      await session.changing(async (repo) => {
        const pin = flags.pin !== false && { name: flags.pinName }
        const fetched = await fetchDag(repo, path, { ...sourceOptions(session, flags.from, flags), pin })
        await session.output.result(fetched, String(fetched.cid))
        session.output.note(
          `Fetched ${plural(fetched.blocks, 'block')}, ${formatBytes(fetched.bytes)}${pin ? ', and pinned the DAG' : ''}.`,
        )
      })
    },
  )
}
