import { PartitionedDatastore } from '@stowage/datastore-core'
import { quote } from '@stowage/datastore-core/internal'
import type { FastifyReply, FastifyRequest, Listener } from '@stowage/http/internal'
import { Parameters, pathText } from '@stowage/http/internal'
import { type Datastore, NotFoundError, NotSupportedError } from '@stowage/interface-datastore'

export type FindPartition = (name: string) => Datastore | undefined

/** A request gives only a partition's name. Its path or endpoints come from the server's config, never from a client. */
export function partitionRoutes(listener: Listener, store: Datastore, find: FindPartition | undefined): void {
  const { app } = listener

  function partitioned(): PartitionedDatastore {
    if (store instanceof PartitionedDatastore) return store
    throw new NotSupportedError(
      'This server has no partitions. Start one with [partitions.NAME] in its config.',
    )
  }

  function status(): { members: string[]; change?: object } {
    const { members, change } = partitioned().status()
    return { members, ...(change && { change: { ...change, error: change.error?.message } }) }
  }

  async function change(
    request: FastifyRequest,
    reply: FastifyReply,
    begin: (store: PartitionedDatastore, name: string, options: object) => Promise<void>,
  ): Promise<FastifyReply> {
    const wait = new Parameters(request, ['wait']).flag('wait') ?? false
    await begin(partitioned(), pathText(request, 'name'), { wait, signal: listener.signalOf(reply) })
    return reply.code(status().change === undefined ? 200 : 202).send(status())
  }

  app.get('/v1/partitions', async () => status())
  app.put('/v1/partitions/:name', (request, reply) =>
    change(request, reply, async (store, name, options) => {
      const found = find?.(name)
      if (found === undefined)
        throw new NotFoundError(
          `The server knows of no partition ${quote(name)}. Add it to the config first.`,
        )
      await store.add(name, found, options)
    }),
  )
  app.delete('/v1/partitions/:name', (request, reply) =>
    change(request, reply, (store, name, options) => store.remove(name, options)),
  )
}
