import { setFlagsFromString } from 'node:v8'
import { parseCid } from '@stowage/dag/internal'
import { hasCode, quote, unlessAbsent } from '@stowage/datastore-core/internal'
import { freeingGateway, providerAt } from '@stowage/gateway/internal'
import { nodeListener } from '@stowage/gateway/node'
import {
  addressOf,
  isLoopback,
  isWildcard,
  localAccess,
  multiaddrOf,
  readTls,
  startServer,
} from '@stowage/http/internal'
import type { CID } from 'multiformats/cid'
import { GATEWAY_PORT } from './commands/gateway.js'
import { untilStopped } from './commands/serve.js'
import { Failure } from './failures.js'
import type { Session } from './session.js'

export interface GatewayFlags {
  listen: string
  site?: string
  siteTag?: string
  ipfsPaths?: boolean
  onlyKept?: boolean
  tlsCert?: string
  tlsKey?: string
  publicUrl?: string[]
  maxExpansion?: number
}

export async function runGateway(session: Session, flags: GatewayFlags): Promise<void> {
  const { output } = session
  const { siteTag, onlyKept, maxExpansion, tlsCert: cert, tlsKey: key } = flags
  if ((cert === undefined) !== (key === undefined))
    throw new Failure('TLS needs both --tls-cert and --tls-key.')
  const address = addressOf(flags.listen, GATEWAY_PORT)
  const publicUrls = (flags.publicUrl ?? []).map(publicUrlOf)
  const tls = cert === undefined || key === undefined ? undefined : readTls({ cert, key })
  const siteCid = flags.site === undefined ? undefined : siteCidOf(flags.site)
  const site = siteTag === undefined ? siteCid : { tag: siteTag }
  const ipfsPaths = flags.ipfsPaths ?? site === undefined
  const onError = (error: unknown): void => output.warn(error as Error)

  // By default the heap may grow to four times what is in use, which with many clients is most of the memory.
  setFlagsFromString('--heap-growing-percent=30')
  await session.reading(async (repo) => {
    if (siteCid !== undefined) await repo.blocks.getSize(siteCid)
    if (siteTag !== undefined && (await unlessAbsent(() => repo.tags.get(siteTag))) === undefined)
      output.note(`There is no tag ${quote(siteTag)} yet. The site is empty until there is.`)

    const server = await startServer({
      address,
      tls,
      access: isLoopback(address.host) ? localAccess(publicUrls) : undefined,
      onError,
      listenerAt(url) {
        const urls = publicUrls.length > 0 ? publicUrls : [new URL(url)].filter((own) => !isWildcard(own))
        if (ipfsPaths && urls.length === 0)
          output.note(
            'IPFS nodes cannot find blocks here until --public-url says where to reach this gateway.',
          )
        const provider = ipfsPaths && urls.length > 0 ? providerAt(urls.map(multiaddrOf)) : undefined
        const options = { site, ipfsPaths, onlyKept, maxExpansion, provider, onError }
        return nodeListener(freeingGateway(repo, options), { onError })
      },
    })
    await untilStopped(session, server, { url: server.url }, `Serving on ${server.url}`)
  })
}

function siteCidOf(text: string): CID {
  try {
    return parseCid(text)
  } catch (error) {
    if (!hasCode(error, 'ERR_INVALID_CID')) throw error
    const advice = text.includes('/')
      ? "It takes no path: stowage ls shows the CID of each of a directory's entries."
      : 'For the name of a tag, use --site-tag.'
    throw new Failure(`--site takes a CID, not ${quote(text, 300)}. ${advice}`)
  }
}

/** A multiaddr of an HTTP provider has no place for a path or a password. */
function publicUrlOf(text: string): URL {
  const url = /^https?:\/\//i.test(text) && URL.canParse(text) ? new URL(text) : undefined
  if (url !== undefined && url.href === `${url.origin}/` && !isWildcard(url)) return url
  throw new Failure(
    `--public-url is a URL that clients can reach, with no path, such as https://example.com, not ${quote(text)}.`,
  )
}
