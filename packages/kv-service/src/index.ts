export { readServeConfig } from './config.js'
export { type ServeOptions, type Service, serve } from './serve.js'
