import type { FastifyInstance } from 'fastify'
import { Counter, collectDefaultMetrics, Gauge, Histogram, Registry } from 'prom-client'

/** Times every request, and serves that at `/metrics` with whatever else is added to the registry. */
export function addMetrics(app: FastifyInstance): Registry {
  const register = new Registry()
  collectDefaultMetrics({ register })
  const durations = new Histogram({
    name: 'stowage_http_request_duration_seconds',
    help: 'How long requests took to answer.',
    labelNames: ['method', 'route', 'status'],
    buckets: [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30],
    registers: [register],
  })
  app.addHook('onResponse', ({ method, routeOptions }, { statusCode: status, elapsedTime }, done) => {
    durations.observe({ method, route: routeOptions.url ?? 'none', status }, elapsedTime / 1000)
    done()
  })
  app.get('/metrics', async (_, reply) => reply.type(register.contentType).send(await register.metrics()))
  return register
}

export function addGauge(
  registry: Registry,
  name: string,
  help: string,
  read: () => number | Promise<number>,
): void {
  async function collect(this: Gauge): Promise<void> {
    this.set(await read())
  }
  registry.registerMetric(new Gauge({ name: `stowage_${name}`, help, registers: [], collect }))
}

/** `read` gives a total that only grows. */
export function addCounter(registry: Registry, name: string, help: string, read: () => number): void {
  function collect(this: Counter): void {
    this.reset()
    this.inc(read())
  }
  registry.registerMetric(new Counter({ name: `stowage_${name}_total`, help, registers: [], collect }))
}
