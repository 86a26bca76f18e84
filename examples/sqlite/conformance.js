// Run it with `node --test examples/sqlite/conformance.js`.
import { interfaceDatastoreTests } from '@stowage/interface-datastore-tests'
import { suiteOptions } from './suite-options.js'

interfaceDatastoreTests(suiteOptions)
