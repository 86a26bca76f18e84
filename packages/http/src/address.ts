import { BlockList, isIP } from 'node:net'
import { quote } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'

const LOOPBACK = new BlockList()
LOOPBACK.addSubnet('127.0.0.0', 8)
LOOPBACK.addAddress('::1', 'ipv6')

export interface Address {
  host: string
  port: number
}

/** Takes `host:port`, or a port alone for loopback. */
export function addressOf(text: string, examplePort = 7070): Address {
  const [, bracketed, named, port] = /^(?:\[(.+)\]:|([\w.-]+):)?(\d{1,5})$/.exec(text.trim()) ?? []
  if (Number(port) <= 65_535) return { host: bracketed ?? named ?? '127.0.0.1', port: Number(port) }
  throw new InvalidParametersError(
    `An address to listen on is a port or HOST:PORT, such as 127.0.0.1:${examplePort}, not ${quote(text)}.`,
  )
}

export function isLoopback(name: string): boolean {
  const host = name.replace(/^\[|\]$/g, '')
  const family = isIP(host)
  return family === 0
    ? host.toLowerCase() === 'localhost'
    : LOOPBACK.check(host, family === 6 ? 'ipv6' : 'ipv4')
}

export const urlOf = ({ host, port }: Address, scheme = 'http'): string =>
  `${scheme}://${isIP(host) === 6 ? `[${host}]` : host}:${port}`

/** Whether a URL's host is one to listen on all interfaces with, which no client can be sent to. */
export const isWildcard = ({ hostname }: URL): boolean => hostname === '0.0.0.0' || hostname === '[::]'

/** How IPFS writes the address of an HTTP server. */
export function multiaddrOf({ protocol, hostname, port }: URL): string {
  const [host, isSecure] = [hostname.replace(/^\[|\]$/g, ''), protocol === 'https:']
  const kind = isIP(host) === 0 ? 'dns' : `ip${isIP(host)}`
  return `/${kind}/${host}/tcp/${port || (isSecure ? 443 : 80)}${isSecure ? '/tls' : ''}/http`
}
