import { MemoryDatastore, NamespaceDatastore } from '@stowage/datastore-core'
import { JAVA } from '../../../testing/aws.js'
import { conformance, variantConformance } from '../../../testing/conformance.js'
import { key } from '../../../testing/data.js'
import { describeWithProgram } from '../../../testing/requirements.js'
import { SORTED, useTables } from './tables.js'

const ABILITIES = { diskUsage: true, expiry: true, compareAndSwap: true, transactions: true }

describeWithProgram('DynamoDbDatastore', JAVA, () => {
  const tables = useTables()

  function onTable(options, { abilities = ABILITIES, wrap = (store) => store } = {}) {
    return {
      abilities,
      async setup() {
        const { store, spy } = await tables.make(options())
        return Object.assign(wrap(store), { spy })
      },
      breakStore: ({ spy }) => spy.fail(/./, 'InternalServerError'),
      countValueReads: ({ spy }) =>
        spy.requests.flatMap(({ output }) => output?.Items ?? []).filter((item) => item.Value).length,
    }
  }

  conformance(
    'the default table',
    onTable(() => ({})),
  )
  variantConformance(
    'a named partition key, with overflow',
    onTable(() => ({ partitionKey: 'my key', overflow: new MemoryDatastore(), scanSegments: 1 }), {
      abilities: { ...ABILITIES, collectGarbage: true },
    }),
  )
  variantConformance(
    'partition and sort key',
    onTable(() => SORTED),
  )
  variantConformance(
    'one partition, with scans forbidden',
    onTable(() => ({ sortKey: 'sk', allowScans: false }), {
      wrap: (store) => new NamespaceDatastore(store, key('/part')),
    }),
  )
})
