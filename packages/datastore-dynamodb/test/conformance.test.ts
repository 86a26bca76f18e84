import { MemoryDatastore, NamespaceDatastore } from '@stowage/datastore-core'
import { JAVA } from '../../../testing/aws.js'
import { conformanceOfVariants } from '../../../testing/conformance.js'
import { key } from '../../../testing/data.js'
import { describeWithProgram } from '../../../testing/requirements.js'
import { DynamoDbDatastore } from '../src/index.js'
import { SORTED, useTables } from './tables.js'

const conformance = conformanceOfVariants(12)

const ABILITIES = { diskUsage: true, expiry: true, compareAndSwap: true, transactions: true }

describeWithProgram('DynamoDbDatastore', JAVA, () => {
  const tables = useTables()

  function onTable(name, options, { abilities = ABILITIES, wrap = (store) => store } = {}) {
    conformance(name, {
      abilities,
      async setup() {
        const settings = options()
        const { store, spy, table } = await tables.make(settings)
        return Object.assign(wrap(store), { spy, another: () => new DynamoDbDatastore(spy, table, settings) })
      },
      createSecondHandle: ({ another }) => wrap(another()),
      // A read shows which attributes name the key's item.
      async breakWritesTo(store, key) {
        await store.has(key)
        const attributes = JSON.stringify(store.spy.named('GetItem').at(-1).input.Key).slice(1, -1)
        return store.spy.intercept(/Put|Delete|Update|Write/, (input, send) =>
          JSON.stringify(input).includes(attributes) ? Promise.reject(new Error('injected')) : send(),
        )
      },
      breakStore: ({ spy }) => spy.fail(/./, 'InternalServerError'),
      countValueReads: ({ spy }) =>
        spy.requests.flatMap(({ output }) => output?.Items ?? []).filter((item) => item.Value).length,
    })
  }

  onTable('the default table', () => ({}))
  onTable(
    'a named partition key, with overflow',
    () => ({ partitionKey: 'my key', overflow: new MemoryDatastore(), scanSegments: 1 }),
    {
      abilities: { ...ABILITIES, collectGarbage: true },
    },
  )
  onTable('partition and sort key', () => SORTED)
  onTable('one partition, with scans forbidden', () => ({ sortKey: 'sk', allowScans: false }), {
    wrap: (store) => new NamespaceDatastore(store, key('/part')),
  })
})
