export { type NodeListenerOptions, nodeListener } from './bridge/node-listener.js'
