import { EtcdDatastore } from '@stowage/datastore-etcd'
import type { TomlTable } from '@stowage/http/internal'

const FIELDS = ['endpoints', 'prefix', 'timeout', 'username', 'password', 'ca', 'cert', 'key']

export function etcdIn(table: TomlTable, ...moreFields: string[]): EtcdDatastore {
  const endpoints = table.only(...FIELDS, ...moreFields).texts('endpoints')
  if (endpoints === undefined)
    throw table.invalid('endpoints', 'is missing. It lists the URLs of the members')
  const tls = { ca: table.contents('ca'), cert: table.contents('cert'), key: table.contents('key') }
  return new EtcdDatastore(endpoints.join(), {
    prefix: table.text('prefix'),
    localReads: table.flag('local_reads'),
    timeout: table.milliseconds('timeout'),
    username: table.text('username'),
    password: table.text('password'),
    tls: Object.values(tls).some((pem) => pem !== undefined) ? tls : undefined,
  })
}
