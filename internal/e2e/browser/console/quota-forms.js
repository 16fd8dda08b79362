// Creating and editing quotas, and what a quota's page shows.

import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { test } from 'node:test'
import { api, ask, button, capture, dialog, errorOf, field, fill, follow, message, nodes, open, page, press, rowWith, see, stored, writes } from './harness.js'

const path = 'sys/quotas/rate-limit/made'

test('keeps the input across tabs, refuses an interval of 0, and shows warnings and work', async () => {
  await open('edit-quota')
  await fill({ Name: 'made', Path: 'nowhere/', Rate: '-3', Interval: '0s' })
  await follow('concurrency')
  assert.equal(await field('Maximum concurrent requests').inputValue(), '')
  await follow('rate-limit')
  await press('Save')
  await see('Must be above 0', errorOf('interval'))
  await fill({ Interval: '1m' })
  await page.keyboard.press('Enter')
  await see('cannot be negative', errorOf('rate'))
  assert.equal(await page.evaluate(() => document.activeElement.name), 'rate')
  await capture('form-error')

  let release
  const held = new Promise((resolve) => (release = resolve))
  await page.route(`**/${path}?`, (route) => held.then(() => route.continue()), { times: 1 })
  await fill({ Rate: '10' })
  await press('Save')
  await page.locator('button[aria-busy=true]').waitFor()
  release()
  await see('no route can match the path "nowhere/"')
})

test('sends only what was changed, and shows a default as a placeholder', async () => {
  const when = "method == 'GET' // reads\n&& path != '/x'"
  await api('PATCH', path, { when, cost: 2, block_interval: '5m' })
  await open('edit-quota/rate-limit/made')
  assert.deepEqual([await field('Burst').inputValue(), await field('Burst').getAttribute('placeholder')], ['', 'follows the rate'])
  await fill({ Rate: '100' })
  await press('Save')
  await see('100 per 1m')
  assert.deepEqual(writes.map((write) => write.postDataJSON()), [{ rate: '100' }])
  assert.equal((await stored(path)).when, when)
  assert.match(await page.locator('.facts').innerText(), /Burst\s+100\s+Block for\s+5m.*Condition\s+method == 'GET' \/\/ reads\n&&.*Cost\s+2/s)
})

test("tells the second of two editors, and never mixes their limits", async () => {
  await open('edit-quota/rate-limit/made')
  await fill({ Rate: '120' })
  await api('PATCH', path, { rate: 6000, interval: '1h', role: 'gold' })
  await press('Save')
  await see(/someone else has changed this quota. Rate is now 6000. Interval is now 1h. Role is now gold/)
  assert.equal((await stored(path)).rate, 6000)
  await press('Save')
  await see('120 per 1m')
  assert.equal((await stored(path)).role, 'gold')
})

test('follows what is changed, made and deleted elsewhere', async () => {
  await api('PATCH', path, { rate: 7 })
  await see('7 per 1m')
  await api('DELETE', path)
  await see('has been deleted')
  await open('quota/lease-count/keys')
  for (let i = 0; i < 3; i++) await api('PUT', 'sys/keys', { user: 'robot', name: `worker-${i}` })
  await see('3 of 3 keys issued, 0 left')
  await open('leases')
  await rowWith('worker-2').waitFor()
  const { keys, key_info: leases } = await stored('sys/keys?list=true')
  await api('PUT', 'sys/leases/renew', { lease_id: keys.find((id) => leases[id].name === 'worker-2'), increment: '1s' })
  await rowWith('worker-2').waitFor({ state: 'detached' })
})

test('shows the requests that are in flight', async () => {
  const cancel = new AbortController()
  const held = nodes.map(({ proxy }) => fetch(`${proxy}/api/reports/x?hold`, { headers: { Authorization: 'Bearer alice' }, signal: cancel.signal }))
  await open('quota/concurrency/reports')
  await see('3 of 3 in flight')
  await see('3 in flight', page.locator('figcaption'))
  cancel.abort()
  await Promise.allSettled(held)
})

test('draws no peak from samples that are close together', async () => {
  const rates = await page.evaluate(async () => {
    const { addSample, countsIn, traffic } = await import('./core/traffic.js?apart')
    const quota = { type: 'rate-limit', name: 'q' }
    for (const [time, admitted] of [[0, 0], [2000, 20], [2010, 25], [4000, 40]]) {
      addSample([{ node_id: 'n', started: 'once', time: new Date(time).toISOString(), quotas: [{ ...quota, admitted }] }])
    }
    return traffic.value.samples.map((sample) => countsIn(sample.quotas, quota).admitted)
  })
  assert.deepEqual(rates, [10, 10])
})

test("writes and removes an override, and downloads a period's report", async () => {
  await ask('carol')
  await open('quota/rate-limit/monthly')
  await press('New override')
  // A browser would turn this path into that of the quota.
  await fill({ 'Bucket key': '..', Rate: '25000' })
  await press('Save')
  await see('A browser cannot send the name', dialog)
  await fill({ 'Bucket key': 'carol' })
  await press('Save')
  await see('25,000 per month')

  await press('Download report')
  await fill({ Period: 'yesterday' })
  await press('Download', dialog)
  await see(/./, errorOf('period'))
  await fill({ Period: '' })
  const [file] = await Promise.all([page.waitForEvent('download'), button('Download', dialog).click()])
  assert.match(readFileSync(await file.path(), 'utf8'), /^key,used,limit,unit,period\n.*^carol,\d+,25000,requests,/ms)

  await press('Remove the override of carol under monthly')
  await press('Remove', dialog)
  await see('Removed the override of carol', message)
  await see('No bucket has a limit of its own')
})
