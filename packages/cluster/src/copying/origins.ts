// A client names its `origins`, so they could lead a peer to any address that the peer can reach.
import { BlockList, isIP } from 'node:net'
import { quote } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'

const MAX_ORIGINS = 20
/** The last label is no number, or a URL would read the name as an IP address. */
const HOST_NAME = /^([a-z\d_-]+\.)*[a-z][a-z\d-]*$/
const RULE = /^(?:\[(?<bracketed>[^\]]+)\]|(?<plain>[^:/]+))(?:\/(?<bits>\d{1,3}))?(?::(?<port>\d{1,5}))?$/
const HTTP_ADDRESS =
  /^\/(?<kind>ip4|ip6|dns[46]?)\/(?<host>[^/%]+)\/tcp\/(?<port>\d{1,5})\/(?<scheme>http|https|tls\/http)(?:\/p2p\/\w+)?$/

type Rule = (host: string, port: number) => boolean

/** Gives the URLs of those of a client's multiaddrs that are HTTP addresses, and that the operator allows. */
export type OriginFilter = (origins: readonly string[]) => string[]

export function originFilter(allowed: readonly string[]): OriginFilter {
  const rules = allowed.map(ruleOf)
  function urlOf(origin: string): string | [] {
    const { kind = '', host = '', port, scheme } = HTTP_ADDRESS.exec(origin.toLowerCase())?.groups ?? {}
    const isSound = kind.startsWith('ip') ? `ip${isIP(host)}` === kind : HOST_NAME.test(host)
    if (!isSound || Number(port) > 65_535 || !rules.some((allows) => allows(host, Number(port)))) return []
    return `${scheme === 'http' ? 'http' : 'https'}://${kind === 'ip6' ? `[${host}]` : host}:${port}`
  }
  return (origins) => [...new Set(origins.flatMap(urlOf))].slice(0, MAX_ORIGINS)
}

/** A name is allowed only by its own rule, and never by the address that it resolves to, which can change. */
function ruleOf(text: string): Rule {
  const { bracketed, plain, bits, port } = RULE.exec(text.toLowerCase())?.groups ?? {}
  const name = bracketed ?? plain ?? ''
  const isAt = (given: number): boolean => port === undefined || given === Number(port)
  const [family, size] = isIP(name) === 6 ? (['ipv6', 128] as const) : (['ipv4', 32] as const)
  if (Number(port ?? 0) <= 65_535) {
    if (bits === undefined && HOST_NAME.test(name)) return (host, given) => host === name && isAt(given)
    if (isIP(name) !== 0 && Number(bits ?? 0) <= size) {
      const range = new BlockList()
      range.addSubnet(name, Number(bits ?? size), family)
      return (host, given) => isIP(host) === isIP(name) && range.check(host, family) && isAt(given)
    }
  }
  throw new InvalidParametersError(
    `An allowed origin is a host name, an IP address or a range, with an optional port, such as 10.1.0.0/16:8080 or [::1]:8080, not ${quote(text)}.`,
  )
}
