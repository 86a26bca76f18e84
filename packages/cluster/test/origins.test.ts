import { expect, it } from 'vitest'
import { originFilter } from '../src/copying/origins.js'

const allowedOf = originFilter([
  '10.1.0.0/16',
  '192.168.0.7:8080',
  'Files.Example:443',
  '[fd00::]/8:80',
  'localhost',
])

it.each([
  ['/ip4/10.1.2.3/tcp/9/http', 'http://10.1.2.3:9'],
  ['/ip4/192.168.0.7/tcp/8080/tls/http/p2p/12D3KooWabc', 'https://192.168.0.7:8080'],
  ['/dns4/files.example/tcp/443/https', 'https://files.example:443'],
  ['/ip6/fd00::1/tcp/80/http', 'http://[fd00::1]:80'],
  ['/dns/localhost/tcp/1/http', 'http://localhost:1'],
])('allows %s', (origin, url) => expect(allowedOf([origin, origin])).toEqual([url]))

it.each([
  '/ip4/10.2.0.1/tcp/80/http',
  '/ip4/192.168.0.7/tcp/8081/http',
  '/ip4/127.0.0.1/tcp/80/http',
  '/ip4/10.1.0.1/tcp/4001/p2p/12D3KooWabc',
  '/ip4/10.1.0.1/tcp/99999/http',
  '/ip4/010.1.0.1/tcp/80/http',
  '/ip4/localhost/tcp/80/http',
  '/dns/10.1.0.1/tcp/80/http',
  '/dns/sub.files.example/tcp/443/https',
  '/dns/files.example@other.example/tcp/443/https',
  '/ip6/::ffff:10.1.0.1/tcp/80/http',
  '/ip4/10.1.0.1/tcp/80/http/http-path/..%2Fadmin',
  'http://10.1.0.1',
])('passes over %s', (origin) => expect(allowedOf([origin])).toEqual([]))

it('allows nothing by default', () => expect(originFilter([])(['/ip4/127.0.0.1/tcp/80/http'])).toEqual([]))

it.each(['', '*', 'http://files.example', '10.1.0.0/33', 'files.example/8', '10.1.0.1:70000', '10.1', '::1'])(
  'refuses the rule %j',
  (rule) => expect(() => originFilter([rule])).toThrow(/An allowed origin is a host name/),
)
