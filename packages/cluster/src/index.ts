export { readServeConfig } from './key-value/config.js'
export { type ServeOptions, type Service, serve } from './key-value/serve.js'
