import {
  isTooDeep,
  kindOf,
  parseBytes,
  printable,
  quote,
  TOO_DEEP,
  unlessMissing,
} from '@stowage/datastore-core/internal'
import type { Repo } from '@stowage/repo'
import type { Command } from 'commander'
import { Failure } from '../failures.js'
import { toJson } from '../output.js'
import { define, type Session } from '../session.js'

/** Kubo reads field names in any case. */
const SECRETS = [
  ['identity', 'privkey'],
  ['api', 'authorizations', '*', 'authsecret'],
  ['pinning', 'remoteservices', '*', 'api', 'key'],
]

/** The names within these are data, such as hosts, and Kubo tells their cases apart. */
const MAPS = /^(HTTPHeaders|PublicGateways|Authorizations|RemoteServices|Resolvers|Routers|Methods|Plugins)$/i

interface Flags {
  bool?: boolean
  unset?: boolean
  showSecrets?: boolean
}

export function configCommand(program: Command, session: Session): void {
  const { output } = session
  define(
    program,
    'config [key] [value]',
    'Print or change settings. With --json, the value is JSON rather than text.',
    'stowage config show',
    'stowage config Datastore.StorageMax 50GB',
    'stowage config --json Datastore.HashOnRead true',
    `stowage config '["Gateway", "PublicGateways", "a.example"]'`,
  )
    .option('--bool', 'the value is true or false')
    .option('--unset', 'remove the setting')
    .option('--show-secrets', 'print the private key and access tokens too')
    .action(async (key: string | undefined, value: string | undefined, flags: Flags) => {
      if (key === 'replace' || key === 'edit' || key === 'profile')
        throw new Failure(
          `There is no config ${key}. Change one setting at a time, or edit the repo's file config.`,
        )
      const names = key === undefined || key === 'show' ? [] : namesOf(key)
      if (value !== undefined || flags.unset) {
        // Here the flag is about the value, as in Kubo, and not about the output.
        const isJson = output.json
        output.json = false
        return await change(
          session.repo(),
          names,
          flags.unset ? undefined : parse(value as string, flags, isJson),
          !isJson && !flags.bool,
        )
      }
      const { config } = session.repo('readOnly')
      const found = names.length === 0 ? await config.getAll() : await config.get(names)
      if (isSecret(names) && !flags.showSecrets)
        throw new Failure(`${quote(key)} is a secret. Pass --show-secrets to print it.`)
      const shown = flags.showSecrets ? found : withoutSecrets(found, names)
      await output.write(
        `${typeof shown === 'string' && !output.json ? printable(shown) : toJson(shown, 2)}\n`,
      )
    })
}

function namesOf(key: string): string[] {
  const names: unknown = key.startsWith('[') ? parse(key, {}, true) : key.split('.')
  if (Array.isArray(names) && names.length > 0 && !names.includes('')) return names.map(String)
  throw new Failure(`${quote(key)} is not a key. Write Section.Field, or a JSON list of names.`)
}

function parse(text: string, { bool }: Flags, isJson: boolean): unknown {
  if (bool && !/^(true|false)$/.test(text))
    throw new Failure(`With --bool, the value is true or false, not ${quote(text)}.`)
  if (isJson && isTooDeep(text)) throw new Failure(`The JSON that was given ${TOO_DEEP}.`)
  try {
    return bool || isJson ? JSON.parse(text) : text
  } catch {
    throw new Failure(
      'The value is not valid JSON. Text needs double quotes, within single ones for the shell.',
    )
  }
}

/** Refuses what would lose the identity, or keep the repo from opening. */
async function change(repo: Repo, names: string[], value: unknown, isText: boolean): Promise<void> {
  if (names.length === 0) throw new Failure('Name the setting to change, such as Datastore.StorageMax.')
  if (names[0]?.toLowerCase() === 'identity')
    throw new Failure(
      'A changed Identity would lose the private key. Make a new repo, or edit the file config by hand.',
    )
  if (
    (`${names.join('.')}.`.toLowerCase().startsWith('datastore.spec.') && names.at(-1) !== 'sync') ||
    names.join('.').toLowerCase() === 'datastore'
  )
    throw new Failure(
      'A changed Datastore.Spec would move no data, and the repo would not open. Use stowage convert.',
    )
  refuseOtherSpellings(await repo.config.getAll(), names, value === undefined)
  const old = await unlessMissing(repo.config.get(names))
  if (value === undefined) return await repo.config.delete(names)
  // Kubo refuses the whole repo for one field of the wrong type. Of a field that is not set, only the looks tell.
  const isUnset = old === undefined || old === null
  if (
    isUnset
      ? isText && /^(true|false|null|-?[\d.]+|[[{].*)$/s.test(value as string)
      : value !== null && kindOf(old) !== kindOf(value)
  ) {
    const problem = isUnset
      ? `${quote(value)} does not look like text`
      : `${quote(names.join('.'))} is ${kindOf(old)}`
    throw new Failure(
      `${problem}, and Kubo refuses a setting of the wrong type. Pass --json with a JSON value.`,
    )
  }
  if (
    names.join('.').toLowerCase() === 'datastore.storagemax' &&
    value !== '' &&
    parseBytes(String(value)) === undefined
  )
    throw new Failure(`Datastore.StorageMax is a size such as 50GB, not ${quote(value)}.`)
  await repo.config.set(names, value)
}

/** Kubo takes names that differ only in case for one, and goes by whichever comes last in the file. */
function refuseOtherSpellings(config: object, names: string[], isRemoval: boolean): void {
  let parent: unknown = config
  for (const [at, name] of names.entries()) {
    if (typeof parent !== 'object' || parent === null) return
    const isThere = Object.hasOwn(parent, name)
    const other = Object.keys(parent).find((one) => one !== name && one.toUpperCase() === name.toUpperCase())
    if (other !== undefined && !MAPS.test(names[at - 1] ?? '') && !(isThere && isRemoval)) {
      const spelled = quote([...names.slice(0, at), other].join('.'))
      const advice = isThere ? 'Remove one of the two with --unset.' : 'Spell it that way.'
      throw new Failure(
        `The config has ${spelled}, which Kubo takes for the same as ${quote(name)}. ${advice}`,
      )
    }
    parent = isThere ? (parent as Record<string, unknown>)[name] : undefined
  }
}

function isSecret(names: string[]): boolean {
  return SECRETS.some((secret) =>
    secret.every((name, at) => at < names.length && (name === '*' || name === names[at]?.toLowerCase())),
  )
}

function withoutSecrets(value: unknown, names: string[]): unknown {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return value
  const open = Object.entries(value).filter(([name]) => !isSecret([...names, name]))
  return Object.fromEntries(open.map(([name, inner]) => [name, withoutSecrets(inner, [...names, name])]))
}
