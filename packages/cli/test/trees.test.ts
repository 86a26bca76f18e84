import { mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { CID, Repo } from '@stowage/repo'
import { mfs, unixfs } from '@stowage/unixfs'
import { describe, expect, it } from 'vitest'
import { thinned } from '../../../testing/sweeps.js'
import { fileOf } from '../../repo/test/repos.js'
import { HELLO, HELLO_RAW, shell } from './shell.js'

const EMPTY = 'QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn'
const input = 'hello world\n'

/** A shell whose MFS has /docs/hello, and whose tag `hello` has that file. `root` is that of MFS. */
async function prepared() {
  const made = await shell()
  await using repo = new Repo(made.path)
  await repo.open()
  await mfs(repo).cp((await unixfs(repo).add(input, { pin: false })).cid, '/docs/hello', { parents: true })
  await repo.tags.set('hello', CID.parse(HELLO))
  const other = String((await unixfs(repo).add('other')).cid)
  return { ...made, other, root: String(await mfs(repo).root()) }
}

describe('files', () => {
  it("edits a tag's tree, and leaves MFS as it is", async () => {
    const { text, json, root } = await prepared()
    await text('files write --tag mine -ep --flush=false /a/b', { input })
    expect(await json('files --tag mine ls -l /a')).toMatchObject([{ name: 'b', cid: HELLO, size: 12 }])
    expect(await text('files stat --hash /')).toBe(root)
  })

  it('reads beside another holder of the repo, and names the command of Kubo only for MFS', async () => {
    const { path, text, fails } = await prepared()
    await using repo = new Repo(path)
    await repo.open()
    const results = await Promise.all([
      ...['files ls', 'files read -o 6 /docs/hello', 'tag get hello'].map((command) => text(command)),
      fails('files mkdir /a', 4, /use ipfs files mkdir\./),
      fails('files mkdir --tag mine /a', 4, /No ipfs command does this job/),
    ])
    expect(results.slice(0, 3)).toEqual(['docs', 'world', HELLO])
  })

  it.each(
    thinned(
      [
        ['lost', (file) => rmSync(file)],
        ['damaged', (file) => writeFileSync(file, 'x')],
      ],
      2,
    ),
  )('puts a %s root back to an empty or an earlier one, as gc advises', async (_, harm) => {
    const { path, text, json, fails, root: earlier } = await prepared()
    await text('files mkdir /later')
    const root = await text('files stat --hash /')
    harm(fileOf({ path }, CID.parse(root)))
    await fails('gc', 5, /stowage files chroot/)
    await fails('files ls', 5, /stowage files chroot/)
    expect(await text('files chroot --confirm')).toContain(`MFS root changed from ${root} to ${EMPTY}\n`)
    expect(await json(`files chroot --confirm ${earlier}`)).toEqual([{ cid: earlier, replaced: EMPTY }])
    await text('gc')
    expect(await text('files read /docs/hello')).toBe('hello world')
  })

  it("advises commands with --tag for a tag's tree, since without it they would change MFS", async () => {
    const { path, text, fails, root } = await prepared()
    await text(`tag set mine ${root}`)
    rmSync(fileOf({ path }, CID.parse(HELLO)))
    await Promise.all([
      fails('files read --tag mine /docs/hello', 5, /"stowage files rm --force --tag NAME"/),
      fails('files read /docs/hello', 5, /"stowage files rm --force"/),
      fails('gc --dry-run', 5, /move the tag to a DAG without it/),
    ])
    // These bytes decode as dag-pb, though not as UnixFS.
    writeFileSync(fileOf({ path }, CID.parse(root)), 'junk\n')
    await Promise.all([
      ...['ls', 'stat /', 'read /docs/hello', 'mkdir /a'].map((command) =>
        fails(`files --tag mine ${command}`, 5, /is damaged.*"stowage files chroot --tag NAME"/),
      ),
      fails('files ls', 5, /is damaged.*"stowage files chroot"/),
    ])
    await fails('add --to-files /a', 5, /is damaged.*"stowage files chroot"/, { input })
  })

  const REFUSALS = [
    ['files write /new', 3, /no "\/new".* Pass -e/],
    ['files write -e /a/b', 3, /pass --parents/],
    ['files mkdir docs', 2, /begins with a slash/],
    ['files mkdir /docs/../a', 2, /"\.\."/],
    ['files mkdir /docs', 1, /already exists/],
    [`files cp /ipfs/${HELLO} /docs/hello`, 1, /already exists.*--force/],
    ['files mv /docs /docs/inner', 2, /into itself/],
    ['files rm /docs', 1, /Pass -r/],
    ['files read -o 13 /docs/hello', 1, /past the end/],
    ['files ls --tag mistyped', 3, /no tag "mistyped"/],
    ['files flush --tag mistyped', 3, /no tag "mistyped"/],
    ['files ls --tag hello', 1, /root, Qm\w+, is not a directory/],
    ['files stat --hash --size /', 2, /cannot be used with/],
    ['files chroot', 2, /Pass --confirm/],
    [`files chroot --confirm ${HELLO}`, 1, /not a directory/],
    ['add --to-files /absent/a', 3, /no directory "\/absent".* files mkdir/],
    ['add --to-files /docs/', 2, /--stdin-name/],
    ['add --to-files /docs/hello/a', 1, /not a directory/],
    ['add --tag mine', 2, /needs --to-files/],
    ['add -n --to-files /a', 2, /cannot be used with/],
    [`tag set --expected none hello ${EMPTY}`, 1, /"hello" is at Qm\w+, and was expected not to exist/],
    [`tag rm --expected ${EMPTY} hello`, 1, /is at QmT7\w+, and was expected at QmUN/],
    [`tag set hello ${HELLO_RAW}`, 5, /is missing.* Put all of its blocks first\.\n/],
    ['tag rm absent', 3, /no tag "absent"/],
    [`pin update ${EMPTY} ${HELLO}`, 3, /pin/],
  ]
  it.each(thinned(REFUSALS, 10, 9))('refuses %s, and changes nothing', async (command, code, message) => {
    const { path, fails, root } = await prepared()
    await fails(command, code, message, { input })
    await using repo = new Repo(path, { readOnly: true })
    await repo.open()
    expect([await mfs(repo).root(), (await repo.tags.get('hello')).cid].map(String)).toEqual([root, HELLO])
  })

  it('replaces a record of the root that is no CID', async () => {
    const { text, root } = await prepared()
    await text('ds put /local/filesroot nonsense')
    expect(await text(`files chroot --confirm ${root}`)).toBe(`MFS root set to ${root}`)
  })

  it('says when chroot makes a tag, so that a mistyped name does not pass for a mended tree', async () => {
    const { run, root } = await prepared()
    const { code, stdout, stderr } = await run(`files chroot --confirm --tag mistyped ${root}`)
    expect([code, String(stdout)]).toEqual([0, `The tag's root set to ${root}\n`])
    expect(stderr).toContain('There was no tag of that name.')
  })

  it('removes the paths that it can, and reports each that it cannot', async () => {
    const { run, text } = await prepared()
    const { code, stderr } = await run('files rm /first /docs/hello /second')
    expect([code, await text('files ls /docs')]).toEqual([3, ''])
    expect(stderr).toMatch(/^stowage: .*"\/first".*\nstowage: .*"\/second".*\n$/)
  })
})

it("add --to-files puts unpinned files and folders into a tag's tree, which keeps them", async () => {
  const { cwd, text } = await shell()
  mkdirSync(join(cwd, 'site/inner'), { recursive: true })
  for (const name of ['site/inner/a', 'b']) writeFileSync(join(cwd, name), name)
  await text('add -r --no-pin --to-files / --tag mine ./site/ b')
  await text('gc')
  expect(await text('files ls --tag mine')).toBe('b\nsite')
  expect(await text('files read --tag mine /site/inner/a')).toBe('site/inner/a')
})

it('add --to-files stores, pins and links nothing if one of its names is taken', async () => {
  const { cwd, text, fails, root } = await prepared()
  for (const name of ['new', 'docs']) writeFileSync(join(cwd, name), name)
  const blocks = await text('block ls')
  await fails('add --to-files / new ./docs', 1, /"\/docs" already exists.* another path/)
  await fails('add --to-files /docs new', 1, /"\/docs" already exists.* with a slash/)
  expect((await text('block ls')).split('\n').sort()).toEqual(blocks.split('\n').sort())
  expect(await text('files stat --hash /')).toBe(root)
})

it('tag set drops the details that it is not given, unless told to keep them', async () => {
  const { text, json, other } = await prepared()
  await text(`tag set --meta owner=me hello ${HELLO}`)
  expect(await json(`tag set --keep-details hello ${other}`)).toEqual([
    { name: 'hello', cid: other, metadata: { owner: 'me' } },
  ])
  expect(await json(`tag set hello ${other}`)).toEqual([{ name: 'hello', cid: other }])
})

it('tag set --keep-details replaces all metadata with any that it is given', async () => {
  const { text, json } = await prepared()
  await text(`tag set --partial --meta album=1 hello ${HELLO}`)
  expect(await json(`tag set --keep-details --meta owner=me hello ${HELLO}`)).toEqual([
    { name: 'hello', cid: HELLO, partial: true, metadata: { owner: 'me' } },
  ])
})

it('tag set --keep-details --no-partial makes a partial tag whole', async () => {
  const { text, json } = await prepared()
  await text(`tag set --partial --meta owner=me hello ${HELLO}`)
  expect(await json(`tag set --keep-details --no-partial hello ${HELLO}`)).toEqual([
    { name: 'hello', cid: HELLO, metadata: { owner: 'me' } },
  ])
})

it('tag sets, moves, lists and frees, and verify names the tag that needs a lost block', async () => {
  const { path, run, text, json, root, other } = await prepared()
  const details = '--partial --expires 2099-01-01 --meta owner=me'
  expect(await json(`tag set --expected none ${details} users/a ${root}/docs/hello`)).toEqual([
    {
      name: 'users/a',
      cid: HELLO,
      partial: true,
      expiresAt: '2099-01-01T00:00:00.000Z',
      metadata: { owner: 'me' },
    },
  ])
  expect(await text('tag ls users/')).toBe(`${HELLO} users/a (partial) until 2099-01-01T00:00:00.000Z`)
  expect(await text(`pin update ${other} ${root}`)).toBe(`updated ${other} to ${root}`)
  expect(await text(`tag set --expected ${HELLO} users/a ${other}`)).toBe(`tagged ${other} as users/a`)
  expect(await text('tag rm --free users/a')).toBe('removed the tag users/a, and 1 block')
  rmSync(fileOf({ path }, CID.parse(HELLO)))
  expect(String((await run('verify')).stdout)).toContain(
    `  needed by the pin ${root}\n  needed by the tag hello\n`,
  )
})
