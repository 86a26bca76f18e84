// What the ecosystem's suites import as `aegir/chai`.
import { use } from 'chai'
import chaiAsPromised from 'chai-as-promised'
import dirtyChai from 'dirty-chai'

use(chaiAsPromised)
use(dirtyChai)

export { expect } from 'chai'
