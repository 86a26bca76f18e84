import { DatastoreError } from '@stowage/interface-datastore'

/** The config is damaged, or a setting in it makes no sense. */
export class InvalidConfigError extends DatastoreError {
  override readonly name = 'InvalidConfigError'
  readonly code = 'ERR_INVALID_CONFIG'
}
