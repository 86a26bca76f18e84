import { NotSupportedError } from '@stowage/interface-datastore'

export class SharedRepo {
  constructor() {
    throw new NotSupportedError(
      'The option shared needs Node. In a browser, one tab or worker at a time has the repo.',
    )
  }
}
