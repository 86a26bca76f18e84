import { once } from 'node:events'
import { join } from 'node:path'
import { createServer } from 'node:tls'
import { expect, it, onTestFinished } from 'vitest'
import { certificate } from '../../../testing/certificates.js'
import { errorOf, fill, key, keysOf } from '../../../testing/data.js'
import { describeWithEtcd, ownEtcd } from '../../../testing/etcd.js'
import { tempFolder } from '../../../testing/folders.js'
import { EtcdDatastore } from '../src/index.js'

describeWithEtcd('security', () => {
  it('checks the certificates of both sides', async () => {
    const cwd = tempFolder()
    const [{ cert: ca }, stranger] = [await certificate(cwd, 'ca'), await certificate(cwd, 'stranger')]
    const [client] = [await certificate(cwd, 'client', 'ca'), await certificate(cwd, 'server', 'ca')]
    const files = { 'cert-file': 'server.pem', 'key-file': 'server.key', 'trusted-ca-file': 'ca.pem' }
    const flags = [
      '--client-cert-auth',
      ...Object.entries(files).map(([flag, name]) => `--${flag}=${join(cwd, name)}`),
    ]
    const { endpoints } = await ownEtcd({ scheme: 'https', flags })

    await using store = new EtcdDatastore(endpoints, { tls: { ca, ...client } })
    expect(await keysOf(await fill(store, '/a'))).toEqual(['/a'])
    for (const [tls, message] of [
      [{ ca: stranger.cert, ...client }, /certificate/],
      [{ ca }, /cannot be reached/],
      [{ ca, ...stranger }, /cannot be reached/],
    ]) {
      await using refused = new EtcdDatastore(endpoints, { tls, timeout: 1000 })
      expect((await errorOf(refused.open())).message).toMatch(message)
    }
  })

  it('refuses a trusted certificate for another address', async () => {
    const { cert, key } = await certificate(tempFolder(), 'elsewhere')
    const server = createServer({ cert, key }).listen(0, '127.0.0.1')
    onTestFinished(() => void server.close())
    await once(server, 'listening')
    await using store = new EtcdDatastore(`https://127.0.0.1:${server.address().port}`, {
      tls: { ca: cert },
      timeout: 1000,
    })
    expect((await errorOf(store.open())).message).toMatch(/127.0.0.1 is not in the cert's list/)
  })

  it('logs in, keeps to its rights, and logs in again when its token has gone', async () => {
    const etcd = await ownEtcd({ flags: ['--bcrypt-cost=4'] })
    const storeWith = (options) => new EtcdDatastore(etcd.endpoints, { prefix: '/app', ...options })
    const login = { username: 'app', password: 'pässword' }
    await using store = await fill(storeWith(login), '/early')
    const setup = `user add root:root; user grant-role root root; user add app:pässword; role add app;
      role grant-permission app --prefix readwrite /app; user grant-role app app; auth enable`
    for (const command of setup.split(';')) await etcd.ctl(...command.trim().split(' '))

    const changes = await store.watch({})
    await etcd.members[0].kill()
    await etcd.members[0].start()
    await using lock = await store.locks.acquire('a')
    await fill(store.fencedBy(lock), '/late')
    expect(await keysOf(store)).toEqual(['/early', '/late'])
    expect((await changes.next()).value.key).toEqual(key('/late'))
    await store.setTtl(key('/late'), 3_600_000)
    expect(await store.getExpiration(key('/late'))).toBeInstanceOf(Date)

    for (const [options, message] of [
      [{}, /needs the options username and password/],
      [{ ...login, password: 'WRONG' }, /^(?!.*WRONG).*authentication failed/],
      [{ ...login, prefix: '/other' }, /permission denied/],
    ]) {
      await using refused = storeWith(options)
      expect((await errorOf(refused.open())).message).toMatch(message)
    }
  })
})
