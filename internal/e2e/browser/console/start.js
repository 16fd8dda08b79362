// Signs in to an empty cluster, and gives it the policy that the other files use.

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { apply, audit, BACKEND, capture, DEAD_BACKEND, field, jwtSecret, nodes, open, page, see, settle, TOKEN } from './harness.js'

test('signs in by keyboard, and opens on the busiest callers', async () => {
  await page.goto(nodes[0].admin)
  await field('Token').waitFor()
  await page.keyboard.type('wrong')
  await page.keyboard.press('Enter')
  await see('This token is unknown')
  await capture('sign-in')
  assert.deepEqual(await audit(), [])
  await field('Token').fill(TOKEN)
  await page.keyboard.press('Enter')
  await see('Busiest callers')
  await see('Signed in as root')
})

test('says so when there is nothing', async () => {
  for (const [address, noun] of [['quotas'], ['backends'], ['routes'], ['users'], ['namespaces'], ['leases', 'issued keys']]) {
    await open(address)
    await see(`There are no ${noun ?? address}`)
  }
  const byCaller = { group_by: 'entity_then_ip', consistency: 'strict' }
  await apply({
    namespace: [{ name: 'acme' }, { name: 'globex', description: 'Signed in March', custom_metadata: { plan: 'gold' } }],
    'auth/jwt': [{ name: 'corp', algorithms: ['HS256'], secret: jwtSecret }],
    backend: [{ name: 'api', urls: [BACKEND, DEAD_BACKEND], health_check: { path: '/healthz', interval: '1s' } }],
    route: [
      { name: 'api', namespace: 'acme', backend: 'api', match: { path_prefix: '/api/' } },
      { name: 'partners', url: BACKEND, match: { path_prefix: '/partners/' }, auth: { methods: ['corp'] } },
      { name: 'shop', url: BACKEND, match: { hosts: ['shop.example.com'], path_prefix: '/cart/' } },
      { name: 'tenants', url: BACKEND, match: { path_prefix: '/tenants/' } },
    ],
    user: [
      { name: 'alice', namespace: 'acme', roles: ['gold'], tokens: ['alice'], description: 'Acme, billing team' },
      { name: 'bob', namespace: 'acme', tokens: ['bob'] },
      { name: 'carol', namespace: 'acme', tokens: ['carol'] },
      { name: 'robot', namespace: 'globex', mtls: { common_name: 'robot.example.com' }, tokens: ['robot'] },
    ],
    'quota/rate-limit': [
      { name: 'monthly', path: 'acme/', rate: 10000, period: 'month', stack: true, inheritable: true, ...byCaller },
      { name: 'llm-budget', path: 'acme/', role: 'gold', rate: 12.500001, count: 'spend', period: 'month', ...byCaller },
      { name: 'free', path: 'acme/api/', rate: 3, interval: '30h', block_interval: '1d', ...byCaller },
      { name: 'gold', path: 'acme/api/', role: 'gold', rate: 20, group_by: 'entity_then_ip' },
      { name: 'per-org', path: 'partners/', rate: 2, interval: '20h', group_by: 'claim:org', consistency: 'strict' },
      { name: 'per-tenant', path: 'tenants/', rate: 1, interval: '10h', group_by: 'header:X-Tenant', consistency: 'strict' },
    ],
    'quota/concurrency': [{ name: 'reports', path: 'acme/api/reports/*', max_concurrent: 3 }],
    'quota/lease-count': [{ name: 'keys', path: 'globex/', max_leases: 3 }],
  })
  await settle()
})
