export { Configuration, RemotePinningServiceClient } from '@ipfs-shipyard/pinning-service-client'
export { Cluster } from '@nftstorage/ipfs-cluster'
export { create as createKuboClient } from 'kubo-rpc-client'
