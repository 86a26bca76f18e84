// The case of fetching, in the form that cases.js describes.
import { within } from './targets.js'

const FILES = { driver: 'fetch', size: 1024, count: 20_000 }

export const FETCH_STORES = { 'gateway-origin': FILES }

export const FETCH_CASES = [
  {
    name: 'fetch',
    title: "Fetching 20,000 files of 1 KiB from Kubo's gateway, durable and pinned",
    work: {
      ...FILES,
      needs: 'kubo',
      input: 'gateway-origin',
      // Kubo's flatfs flushes each block in a repo that we make.
      prepare: { driver: 'stowage-files', call: 'init' },
    },
    contenders: {
      'stowage fetch': { call: 'byStowage' },
      'curl | ipfs dag import': { call: 'byCurl' },
    },
    targets: [within('stowage fetch', 1, 'curl | ipfs dag import')],
  },
]
