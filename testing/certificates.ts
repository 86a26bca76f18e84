import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { run } from './processes.js'

/** Makes NAME.pem and NAME.key in a folder. With a `signer` of that folder, the certificate is for 127.0.0.1. */
export async function certificate(cwd, name, signer) {
  const flags = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=${name} -keyout ${name}.key -out ${name}.pem`
  const signed = signer ? ` -CA ${signer}.pem -CAkey ${signer}.key -addext subjectAltName=IP:127.0.0.1` : ''
  await run('openssl', (flags + signed).split(' '), { cwd })
  return { cert: readFileSync(join(cwd, `${name}.pem`), 'utf8'), key: readFileSync(join(cwd, `${name}.key`)) }
}

/** A certificate for a server on loopback, with the authority that its clients have to trust. */
export async function serverCertificate(cwd) {
  const { cert: ca } = await certificate(cwd, 'ca')
  const flags = [`--tls-cert=${join(cwd, 'server.pem')}`, `--tls-key=${join(cwd, 'server.key')}`]
  return { ...(await certificate(cwd, 'server', 'ca')), ca, caFile: join(cwd, 'ca.pem'), flags }
}
