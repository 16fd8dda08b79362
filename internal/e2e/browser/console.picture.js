// Takes the manual's picture of the console. TestConsole starts the cluster, and runs this.

import { test } from 'node:test'
import './console/start.js'
import { api, ask, open, page, see } from './console/harness.js'

test('takes the picture', async () => {
  await api('PATCH', 'sys/quotas/rate-limit/gold', { rate: 600, interval: '1h', block_interval: '10m' })
  await api('PATCH', 'sys/quotas/rate-limit/llm-budget', { rate: 50 })
  await api('PUT', 'sys/quotas/rate-limit/monthly/overrides/alice', { rate: 25000, ttl: '30d', description: 'Ticket 4711' })
  await api('PUT', 'sys/keys', { user: 'alice', name: 'laptop' })
  await Promise.all(Array.from({ length: 20 }, async () => {
    for (let i = 0; i < 35; i++) await ask('alice')
  }))
  await open('caller?user=alice')
  await see('Ticket 4711')
  await page.screenshot({ path: '../../website/docs/guides/console.png', fullPage: true })
})
