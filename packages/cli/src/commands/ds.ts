import { Key } from '@stowage/interface-datastore'
import type { Command } from 'commander'
import { readInput } from '../input.js'
import { define, type Session } from '../session.js'

const MAX_VALUE_BYTES = 2 ** 28

/** Keys are bytes, so those that are not plain ASCII, and the backslash, are written `\xNN`. */
const show = (key: Key): string =>
  key
    .toString('latin1')
    .replace(/[^ -[\]-~]/g, (byte) => `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`)

const bytesOf = (text: string): string =>
  Buffer.from(text)
    .toString('latin1')
    .replace(/\\x([0-9a-f]{2})/gi, (_, hex) => String.fromCharCode(Number.parseInt(hex, 16)))

const keyOf = (text: string): Key => new Key(Buffer.from(bytesOf(text), 'latin1'))

export function datastoreCommands(program: Command, session: Session): void {
  const { output, signal } = session
  const ds = define(
    program,
    'ds',
    'List, get, put and delete keys of the datastore. The pins are there too, so take care. A byte can be written \\xNN.',
    'stowage ds ls /local',
  )

  define(ds, 'ls [prefix]', 'List the keys, or those that begin with some text.', 'stowage ds ls /pins/index')
    .alias('list')
    .action((text = '/') =>
      session.reading(async ({ datastore }) => {
        const prefix = bytesOf(text.replace(/^\/?/, '/'))
        // A query's prefix is text, so only its ASCII start can narrow the search.
        for await (const key of datastore.queryKeys({ prefix: /^[ -~]*/.exec(prefix)?.[0] }, { signal }))
          if (key.toString('latin1').startsWith(prefix)) await output.result({ key: show(key) }, show(key))
      }),
    )

  define(
    ds,
    'get <key>',
    "Print a key's value. With --json it is base64.",
    'stowage ds get /local/filesroot | xxd',
  ).action((text: string) =>
    session.reading(async ({ datastore }) => {
      const key = keyOf(text)
      const value = await datastore.get(key, { signal })
      await (output.json
        ? output.result({ key: show(key), base64: Buffer.from(value).toString('base64') })
        : output.write(value))
    }),
  )

  define(
    ds,
    'put <key> [value]',
    'Store some text, or else standard input.',
    'stowage ds put /app/note hello',
  ).action(async (text: string, given: string | undefined) => {
    const value = given === undefined ? await readInput('-', signal, MAX_VALUE_BYTES) : Buffer.from(given)
    await session.changing(async ({ datastore }) => void (await datastore.put(keyOf(text), value)))
  })

  define(ds, 'rm <keys...>', 'Delete keys. One that is not there is fine.', 'stowage ds rm /app/note')
    .alias('delete')
    .action((texts: string[]) =>
      session.changing(async ({ datastore }) => {
        for await (const _ of datastore.deleteMany(texts.map(keyOf), { signal }));
      }),
    )
}
