import { type Command, Option } from 'commander'
import type { GatewayFlags } from '../gateway-server.js'
import { count } from '../input.js'
import { define, type Session } from '../session.js'

export const GATEWAY_PORT = 7080

export function gatewayCommand(program: Command, session: Session): void {
  define(
    program,
    'gateway',
    "Serve the repo's files and blocks over HTTP, until Ctrl-C. It only reads, so it works beside a daemon or an app.",
    'stowage gateway',
    'curl http://127.0.0.1:7080/ipfs/CID/2024/beach.jpg > beach.jpg',
    'stowage gateway --site-tag site',
    'stowage gateway --listen 0.0.0.0:443 --only-kept --tls-cert cert.pem --tls-key key.pem --public-url https://example.com',
  )
    .option('--listen <address>', 'a port or HOST:PORT', `127.0.0.1:${GATEWAY_PORT}`)
    .addOption(new Option('--site <cid>', 'serve this tree at / as a website').conflicts('siteTag'))
    .option('--site-tag <name>', "serve this tag's current tree at / as a website")
    .option('--ipfs-paths', 'with a site, also serve /ipfs/CID')
    .option('--only-kept', 'serve only the blocks that pins and tags keep')
    .option('--tls-cert <file>', 'a certificate and its chain in PEM, for TLS and HTTP/2')
    .option('--tls-key <file>', "the certificate's private key in PEM")
    .option(
      '--public-url <url>',
      'where clients reach it, if not at the address that it listens on; can be repeated',
      (url, urls: string[] = []) => [...urls, url],
    )
    .option(
      '--max-expansion <factor>',
      'how many times the bytes in its blocks a response may stand for (default: 100)',
      count,
    )
    .action(async (flags: GatewayFlags) => {
      // Loaded only here, so that other commands start as quickly without it.
      const { runGateway } = await import('../gateway-server.js')
      await runGateway(session, flags)
    })
}
