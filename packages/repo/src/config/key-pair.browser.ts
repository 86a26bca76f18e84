import { NotSupportedError } from '@stowage/interface-datastore'
import type * as inNode from './key-pair.js'

export const newKeyPair: typeof inNode.newKeyPair = async () => {
  const pair = await crypto.subtle.generateKey('Ed25519', true, ['sign', 'verify']).catch((cause) => {
    throw new NotSupportedError('This browser cannot make an ed25519 key. Give init an Identity.', { cause })
  })
  return {
    privateKey: new Uint8Array(await crypto.subtle.exportKey('pkcs8', pair.privateKey)),
    publicKey: new Uint8Array(await crypto.subtle.exportKey('spki', pair.publicKey)),
  }
}
