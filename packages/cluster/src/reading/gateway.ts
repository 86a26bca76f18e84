import type { IncomingHttpHeaders } from 'node:http'
import { providerAt, Refusal, scopedGateway } from '@stowage/gateway/internal'
import { nodeListener } from '@stowage/gateway/node'
import {
  type Access,
  type Address,
  HttpError,
  isLoopback,
  isWildcard,
  localAccess,
  multiaddrOf,
  refuseWebPages,
  startServer,
} from '@stowage/http/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'
import type { Parts } from '../peer/parts.js'
import type { PinnedContent } from './pinned-content.js'

/** Serves the pinned content over HTTP. Requests wait for `ready`. */
export function startGateway(
  { settings, customers }: Parts,
  content: PinnedContent,
  { address, isPublic }: { address: Address; isPublic: boolean },
  ready: Promise<void>,
): ReturnType<typeof startServer> {
  const { token, tls, onError } = settings

  /** Even a peer without a token of its own wants one once the cluster has customers. */
  async function customerOf(headers: IncomingHttpHeaders, signal: AbortSignal): Promise<string | undefined> {
    if (isPublic) return undefined
    if (!customers.tokens.isAnonymous(headers)) refuseWebPages(headers)
    return (await customers.callerOf(headers, { signal })).customer
  }

  const blocksUnder: Parameters<typeof scopedGateway>[1]['blocksUnder'] = async (root, request) => {
    await ready
    const { signal } = request
    const headers = { authorization: request.header('authorization'), origin: request.header('origin') }
    const read = await content.under(root, { customer: await customerOf(headers, signal), signal })
    return {
      formats: content.formats,
      hashOnRead: true,
      get: (cid) => read(cid).catch(refuse),
      has: () => true,
    }
  }

  return startServer({
    address,
    tls,
    access: token !== undefined || isPublic ? undefined : thisMachineOnly(address),
    onError,
    listenerAt(url) {
      // No client can be sent to an address that stands for all interfaces.
      const provider = isWildcard(new URL(url)) ? undefined : providerAt([multiaddrOf(new URL(url))])
      const handle = scopedGateway(content.formats, {
        ...{ isPrivate: !isPublic, provider, onError },
        blocksUnder: (root, request) => blocksUnder(root, request).catch(refuse),
      })
      return nodeListener(handle, { onError: (error) => onError(error as Error) })
    },
  })
}

/** The other failures name peers and etcd's members, which are not for clients. */
function refuse(error: unknown): never {
  if (!(error instanceof HttpError) || error.status >= 500)
    throw new Refusal(503, 'The cluster cannot give this content now. Try again later.', {}, { cause: error })
  // With the scheme Basic, a browser would keep the token, and send it for the scripts of any stored page.
  throw new Refusal(error.status, error.message, error.status === 401 ? { 'www-authenticate': 'Bearer' } : {})
}

function thisMachineOnly({ host }: Address): Access {
  if (isLoopback(host)) return localAccess([], 'it has a token, or public_gateway is set')
  throw new InvalidParametersError(
    `Anyone could reach ${host}, so a gateway there needs a token. Set one, or set public_gateway to let anyone read.`,
  )
}
