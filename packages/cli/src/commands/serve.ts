import { once } from 'node:events'
import type { Command } from 'commander'
import { define, type Session } from '../session.js'

export function serveCommand(program: Command, session: Session): void {
  define(
    program,
    'serve',
    'Serve keys, values and locks over HTTP, until Ctrl-C. STOWAGE_TOKEN sets a token that clients have to send.',
    'stowage serve',
    'curl -d hello http://127.0.0.1:7070/v1/storage/key/greeting',
    'stowage serve --config stowage.toml',
  )
    .option('-c, --config <file>', 'a TOML file, which can select etcd, partitions or history')
    .option('--listen <address>', 'a port or HOST:PORT (default: 127.0.0.1:7070)')
    .option('--data <folder>', 'where the LevelDB is kept (default: stowage-data)')
    .action(async ({ config, listen, data }: { config?: string; listen?: string; data?: string }) => {
      // Loaded only here, since it takes longer than most commands do.
      const { readServeConfig, serve } = await import('@stowage/kv-service')
      const options = readServeConfig(config, { data })
      const service = await serve({
        ...options,
        listen: listen ?? options.listen,
        token: process.env.STOWAGE_TOKEN || options.token,
        onError: (error) => session.output.warn(error),
      })
      await untilStopped(session, service, { url: service.url }, `Serving on ${service.url}`)
    })
}

/** Announces a server, and closes it on a signal. That is its normal end, so the exit code is 0. */
export async function untilStopped(
  { output, signal }: Session,
  server: { close(): Promise<void>; removed?: Promise<void> },
  value: object,
  ...lines: string[]
): Promise<void> {
  output.outlastsPipe = true
  try {
    if (signal.aborted) return
    const ended = Promise.race([once(signal, 'abort'), server.removed ?? []].flat())
    await Promise.all([ended, output.result(value, ...lines)])
  } finally {
    await server.close()
  }
}
