// In a browser the stores hold all of a repo.
import type * as inNode from './repo-folder.js'

export const refuseTargetInStore: typeof inNode.refuseTargetInStore = async () => {}
export const copyRest: typeof inNode.copyRest = async () => []
