import { existsSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { parseArgs } from 'node:util'

/**
 * Runs a command that works in a temporary folder under `--folder`. `defaults` names its other options, `check`
 * turns them into settings or throws, and `main` gets those with a signal that Ctrl-C or `kill` aborts.
 */
export async function runCommand({ usage, defaults, check, main }) {
  let settings
  try {
    const texts = Object.entries({ ...defaults, folder: tmpdir() })
    const options = Object.fromEntries(texts.map(([name, text]) => [name, { type: 'string', default: text }]))
    const { values, positionals } = parseArgs({
      allowPositionals: true,
      options: { ...options, help: { type: 'boolean' } },
    })
    if (values.help) return console.log(usage)
    if (!existsSync(values.folder)) throw new Error(`There is no folder ${JSON.stringify(values.folder)}.`)
    settings = { folder: values.folder, ...check(values, positionals) }
  } catch (error) {
    console.error(`${error.message}\n\n${usage}`)
    process.exit(2)
  }

  const interruption = new AbortController()
  for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, () => interruption.abort())
  try {
    await main(settings, interruption.signal)
  } catch (error) {
    console.error(interruption.signal.aborted ? 'Interrupted.' : error.message)
    process.exitCode = interruption.signal.aborted ? 130 : 1
  }
}
