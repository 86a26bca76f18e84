export { PackDatastore, type PackOptions } from './pack-datastore.js'
