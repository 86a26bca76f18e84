// A backup is a folder, so a browser never opens one.
import type * as inNode from './backup-switch.js'

export const finishSwitch: typeof inNode.finishSwitch = async () => {}
