/**
 * `worker.ts` and its imports as one script, which scripts/node-bundles.js writes. A thread starts from this text and
 * not from a file, so that an application's bundler has no second file to miss.
 */
export const WORKER_SOURCE: string
