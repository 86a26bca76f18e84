export { create } from 'kubo-rpc-client'
