import { randomBytes } from 'node:crypto'
import { existsSync, mkdirSync, readFileSync, readlinkSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import * as dagPb from '@ipld/dag-pb'
import { describe, expect, it } from 'vitest'
import { certificate, serverCertificate } from '../../../testing/certificates.js'
import { encoded, folder, inline, pinned, putAll, tree } from '../../../testing/dags.js'
import { block } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { ADMIN, adminOf, bearer } from '../../cluster/test/customers.js'
import { peerWith, relayedBy } from '../../cluster/test/peers.js'
import { heldBy, upload, WITH_GATEWAY } from '../../cluster/test/readers.js'
import { HELLO, shell } from './shell.js'

/** The cluster's commands, with these variables of the environment. */
async function commandsWith(env) {
  const { cwd, run, text, fails, ...local } = await shell()
  return {
    cwd,
    local: { ...local, text },
    bytes: async (command) => (await run(`cluster ${command}`, { env, mayFail: false })).stdout,
    text: (command, options) => text(`cluster ${command}`, { env, ...options }),
    fails: (command, code, message) => fails(`cluster ${command}`, code, message, { env }),
  }
}

describe('cluster cat and get', () => {
  it('read files and folders with only the REST API and the token', async () => {
    const peer = await peerWith({ token: ADMIN })
    const { cwd, bytes, text, fails } = await commandsWith({
      STOWAGE_API: peer.urls.api,
      STOWAGE_TOKEN: ADMIN,
    })
    const large = randomBytes(3_000_000)
    mkdirSync(join(cwd, 'top/inner'), { recursive: true })
    writeFileSync(join(cwd, 'top/inner/large'), large)
    writeFileSync(join(cwd, 'top/é'), 'hello world\n')
    symlinkSync('inner', join(cwd, 'top/link'))
    const root = await text('add -r -Q --chunker size-12000 top')

    expect(large.equals(await bytes(`cat ${root}/inner/large`))).toBe(true)
    expect(await text(`cat -o 6 -l 11 /ipfs/${root}/é ${HELLO}`)).toBe('world\nhello')
    expect(await text(`get -o copy ${root}`)).toBe('Saved copy')
    expect([
      large.equals(readFileSync(join(cwd, 'copy/inner/large'))),
      readlinkSync(join(cwd, 'copy/link')),
    ]).toEqual([true, 'inner'])

    writeFileSync(join(cwd, 'é'), 'mine')
    await fails(`get ${root}/é`, 1, /--force/)
    await text(`get -f ${root}/é`)
    expect(readFileSync(join(cwd, 'é'), 'utf8')).toBe('hello world\n')
  })

  it("read a customer's own pins, and no others", async () => {
    const peer = await peerWith({ token: ADMIN })
    const [admin, own, other] = [adminOf(peer), await pinned(peer.repo, tree('own')), tree('other')]
    await upload(peer, other, '', bearer(ADMIN))
    const alice = await admin.customer('alice')
    await alice.reach('pinned', own)
    const { text, fails } = await commandsWith({ STOWAGE_API: peer.urls.api, STOWAGE_TOKEN: alice.token })
    expect(await text(`cat ${own.cid}/000000/000001`)).toBe('own 1')
    await fails(`get ${other.cid}`, 1, /only paths that begin with a CID that it has pinned/)
  })

  it('follow the links of an inlined directory', async () => {
    const peer = await peerWith()
    const file = block('beneath')
    const root = folder(inline(folder(file)))
    await upload(peer, { root, blocks: [root, file] })
    const { text } = await commandsWith({ STOWAGE_API: peer.urls.api })
    expect(await text(`cat ${root.cid}/000000/000000`)).toBe('beneath')
  })

  it('tell what is not pinned from what cannot be read now', async () => {
    const peer = await peerWith()
    const { fails } = await commandsWith({ STOWAGE_API: peer.urls.api })
    const [owners, direct] = [await pinned(peer.repo, tree('own')), tree('direct')]
    await putAll(peer.repo, direct.blocks)
    await peer.http(`POST /pins/${direct.inner.cid}?mode=direct`)
    await heldBy(direct.inner.cid, peer)
    await peer.http(`POST /pins/${HELLO}`)
    await fails(`get ${owners.cid}`, 3, /not pinned in this cluster/)
    await fails(`cat ${direct.inner.cid}/000000`, 3, /not pinned in this cluster/)
    await fails(`cat ${direct.inner.cid}/absent`, 3, /There is no "absent"/)
    await fails(`cat ${HELLO}`, 1, /Cannot read the pin .* now/)
    await fails('cat nonsense', 2, /does not begin with a CID/)
  })

  it('refuse a name that leads out of the folder', async () => {
    const peer = await peerWith()
    const file = block('outside')
    const root = encoded(dagPb, {
      Data: Uint8Array.of(8, 1),
      Links: [{ Hash: file.cid, Name: '../out', Tsize: 7 }],
    })
    await upload(peer, { root, blocks: [root, file] })
    const { cwd, fails } = await commandsWith({ STOWAGE_API: peer.urls.api })
    await fails(`get -o copy ${root.cid}`, 5, /\.\.\/out/)
    expect(existsSync(join(cwd, 'out'))).toBe(false)
  })

  it.each([
    ['sends other bytes', 200, 5, /bytes with another hash/],
    ['is of an earlier release', 404, 1, /Upgrade its Stowage/],
  ])('fail if the peer %s', async (_, status, code, message) => {
    const url = await relayedBy((await peerWith()).urls.api, (_path, _pass, response) =>
      response
        .writeHead(status, { 'content-type': 'application/json' })
        .end('{"message":"There is no such route."}'),
    )
    await (await commandsWith({ STOWAGE_API: url })).fails(`cat ${HELLO}`, code, message)
  })
})

describe('under TLS', () => {
  async function securePeer() {
    const keys = tempFolder()
    const { cert, key, caFile } = await serverCertificate(keys)
    const peer = await peerWith({ ...WITH_GATEWAY, tls: { cert, key: String(key) } })
    return { peer, keys, caFile, port: new URL(peer.urls.api).port }
  }

  it('the commands trust the authority of --cacert or STOWAGE_CACERT', async () => {
    const { peer, caFile, port } = await securePeer()
    const { text, local } = await commandsWith({})
    await text(`add --api ${peer.urls.api} --cacert ${caFile}`, { input: 'hello world\n' })
    expect(await text(`cat ${HELLO}`, { env: { STOWAGE_API: port, STOWAGE_CACERT: caFile } })).toBe(
      'hello world',
    )
    const env = { IPFS_PATH: local.path, NODE_EXTRA_CA_CERTS: caFile }
    expect(await local.text(`fetch --from ${peer.urls.gateway} ${HELLO}`, { env })).toBe(HELLO)
  })

  it('the commands name what keeps them from connecting', async () => {
    const { peer, keys, caFile, port } = await securePeer()
    const { cwd, fails } = await commandsWith({})
    await certificate(keys, 'other')
    writeFileSync(join(cwd, 'large'), randomBytes(5_000_000))
    for (const command of ['id', 'add large']) {
      await fails(`${command} --api ${peer.urls.api}`, 1, /certificate is not trusted.*--cacert/)
      await fails(`${command} --api ${port}`, 1, `pass --api https://127.0.0.1:${port}.`)
    }
    await fails(`id --api ${port} --cacert ${join(keys, 'other.pem')}`, 1, /certificate is not trusted/)
    await fails(`id --api localhost:${port} --cacert ${caFile}`, 1, /certificate is not for localhost/)
    const plain = (await peerWith()).urls.api
    await fails(`id --api ${plain.replace('http', 'https')}`, 1, `does not speak TLS. Call it as ${plain},`)
    await fails(`id --api ${port} --cacert absent.pem`, 2, /Cannot read the certificate "absent.pem"/)
    await fails(`id --api ${port} --cacert ${join(keys, 'ca.key')}`, 2, /has no certificate in PEM/)
  })
})
