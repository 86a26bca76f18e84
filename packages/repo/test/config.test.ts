import { readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { inspect } from 'node:util'
import { describe, expect, it } from 'vitest'
import { errorOf } from '../../../testing/data.js'
import { startScript } from '../../../testing/processes.js'
import { initialised, opened, read, repoAt, write } from './repos.js'

describe('paths', () => {
  it('reach nested entries, and make the objects on the way', async () => {
    const { config } = await opened({ Empty: null })
    await config.set('a.b.c', { d: [1, null] })
    await config.set('Empty.x', false)
    expect([await config.get('a'), await config.get('a.b.c.d.1'), await config.get('Empty')]).toEqual([
      { b: { c: { d: [1, null] } } },
      null,
      { x: false },
    ])
  })

  it('as arrays reach a name with dots, and leave its siblings', async () => {
    const { config } = await opened({ Gateway: { PublicGateways: { a: { example: 1 }, 'b.example': 2 } } })
    await config.set(['Gateway', 'PublicGateways', 'a.example'], 3)
    expect(await config.get(['Gateway', 'PublicGateways', 'a.example'])).toBe(3)
    await config.delete(['Gateway', 'PublicGateways', 'b.example'])
    await config.delete('No.such.entry')
    expect(await config.get('Gateway.PublicGateways')).toEqual({ a: { example: 1 }, 'a.example': 3 })
  })

  it('add to and delete from lists', async () => {
    const { config } = await opened({ List: ['a', 'b'] })
    await config.set(['List', 2], 'c')
    await config.delete('List.0')
    await expect(config.set('List.5', 'x')).rejects.toThrow(/"List" is a list of 2/)
    expect(await config.get('List')).toEqual(['b', 'c'])
  })

  it('treat the names of built-in properties as any other', async () => {
    const { config } = await opened(JSON.parse('{"Routing": {"__proto__": {"polluted": 1}}}'))
    for (const path of ['constructor', '__proto__', 'Bootstrap.length', 'Datastore.StorageMax.length']) {
      await expect(config.get(path)).rejects.toMatchObject({ code: 'ERR_NOT_FOUND' })
    }
    await config.set('__proto__.polluted', 2)
    await config.set('constructor.prototype.polluted', 3)
    expect([{}.polluted, await config.get('__proto__.polluted')]).toEqual([undefined, 2])
  })

  it('refuse what would lose data, and change nothing', async () => {
    const repo = await opened()
    const before = read(repo, 'config')
    const loop = {}
    loop.loop = loop
    await expect(repo.config.set('Datastore.StorageMax.x', 1)).rejects.toThrow(
      /"Datastore.StorageMax" is a string/,
    )
    for (const path of ['', 'a..b', [], [{}], undefined])
      await expect(repo.config.set(path, 1)).rejects.toThrow(/not a config path/)
    for (const value of [
      undefined,
      Number.NaN,
      1n,
      () => {},
      [undefined],
      { a: new Uint8Array(1) },
      { a: Buffer.of(1) },
      loop,
    ]) {
      await expect(repo.config.set('a', value)).rejects.toMatchObject({ code: 'ERR_INVALID_VALUE' })
    }
    await expect(repo.config.replace([])).rejects.toThrow(/is an object/)
    expect(read(repo, 'config')).toBe(before)
  })
})

describe('writes', () => {
  it('lose none of many in flight, and take effect in call order', async () => {
    const { config } = await opened()
    const numbers = Array.from({ length: 100 }, (_, n) => n)
    await Promise.all(numbers.flatMap((n) => [config.set(`Many.k${n}`, n), config.set('Last', n)]))
    expect([Object.values(await config.get('Many')), await config.get('Last')]).toEqual([numbers, 99])
  })

  it('take the value as it was at the call, and share nothing with results', async () => {
    const { config } = await opened()
    const value = { n: 1 }
    const set = config.set('A', value)
    value.n = 2
    await set
    ;(await config.getAll()).A.n = 3
    expect(await config.get('A.n')).toBe(1)
  })

  it('keep edits by hand, unknown fields and 64-bit integers', async () => {
    const repo = await opened()
    write(
      repo,
      'config',
      '{"Big": [9223372036854775807, 9223372036854775806], "Text": "9223372036854775807 \\" <"}',
    )
    await repo.config.set('New', 1)
    await repo.config.replace(await repo.config.getAll())
    expect(read(repo, 'config').replace(/\n */g, '')).toBe(
      '{"Big": [9223372036854775807,9223372036854775806],"Text": "9223372036854775807 \\" <","New": 1}',
    )
    expect(statSync(join(repo.path, 'config')).mode & 0o777).toBe(0o600)
  })

  it('keep a large integer beside a repeated key, and keys that mean something to JavaScript', async () => {
    const repo = await opened()
    const kept = '"Big": -9223372036854775807,"Odd": {"isLosslessNumber": true,"__proto__": [],"toJSON": {}}'
    write(repo, 'config', `{"Twice": 1,"Twice": 2,${kept}}`)
    await repo.config.set('New', 1)
    expect(read(repo, 'config').replace(/\n */g, '')).toBe(`{"Twice": 2,${kept},"New": 1}`)
  })

  it('need the lock when the repo is closed', async () => {
    const holder = await opened()
    const other = repoAt(holder.path)
    await expect(other.config.set('A', 1)).rejects.toMatchObject({ code: 'ERR_LOCK_EXISTS' })
    await holder.close()
    await other.config.set('A', 1)
    expect([await holder.config.get('A'), await holder.locked()]).toEqual([1, false])
  })

  it('never show a reader, or leave behind a killed writer, half a config', async () => {
    const repo = await initialised({ Round: 0, Filler: 'x'.repeat(200_000) })
    const writer = startScript(
      `import { Repo } from '@stowage/repo'
       const repo = new Repo(process.argv[1])
       await repo.open()
       for (let round = 1; ; round++) await repo.config.set('Round', round).then(() => console.log(round))`,
      repo.path,
    )
    for (let round = 1; round <= 30; round++) {
      await writer.nextLine()
      expect(JSON.parse(read(repo, 'config')).Round).toBeGreaterThanOrEqual(round)
    }
    await writer.kill()
    await repo.open()
    expect(await repo.config.get('Round')).toBeGreaterThanOrEqual(30)
  })
})

describe('a config saved by an editor', () => {
  const utf16be = (text) => Buffer.from(text, 'utf16le').swap16()

  it.each([
    ['with a byte-order mark', (text) => `\ufeff${text}`],
    ['with CRLF', (text) => `${text.replaceAll('\n', '\r\n')}\r\n`],
    ['as UTF-16', (text) => Buffer.from(`\ufeff${text}`, 'utf16le')],
    ['as UTF-16 with no mark', (text) => Buffer.from(text, 'utf16le')],
    ['as big-endian UTF-16', (text) => utf16be(`\ufeff${text}`)],
    ['as big-endian UTF-16 with no mark', utf16be],
  ])('%s reads the same, and is written back as Kubo needs it', async (_, save) => {
    const repo = await initialised({ Name: 'Zoë 日本 😀' })
    const [original, expected] = [read(repo, 'config'), await repo.config.getAll()]
    for (const name of ['config', 'version', 'datastore_spec']) write(repo, name, save(read(repo, name)))
    await repo.open()
    expect(await repo.config.getAll()).toEqual(expected)
    await repo.config.set('Name', expected.Name)
    expect(read(repo, 'config')).toBe(original)
  })

  it.each([
    ['empty', '', /is empty/],
    ['cut short', '{\n  "PrivKey": "SECRET', /line 2, column 21/],
    ['with a trailing comma', '{\n  "PrivKey": "SECRET",\n}', /line 3, column 1/],
    ['with a bare word', '{\n  "PrivKey": SECRET\n}', /line 2, column 14/],
    ['in a legacy code page', Buffer.from('{"Name": "Zo\xeb"}', 'latin1'), /not UTF-8 or UTF-16/],
    ['that is a list', '[]', /not hold a JSON object/],
  ])(
    '%s gives an error with its path and without its secrets, and is left untouched',
    async (_, content, message) => {
      const repo = await initialised()
      write(repo, 'config', content)
      for (const call of [
        () => repo.open(),
        () => repo.config.get('a'),
        () => repo.config.set('a', 1),
        () => repo.config.replace({}),
      ]) {
        const error = await errorOf(call())
        expect(error).toMatchObject({ code: 'ERR_INVALID_CONFIG', message: expect.stringMatching(message) })
        expect(error.message).toContain(join(repo.path, 'config'))
        expect(inspect(error)).not.toContain('SECRET')
      }
      expect(readFileSync(join(repo.path, 'config'))).toEqual(Buffer.from(content))
    },
  )
})
