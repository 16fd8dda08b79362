// Finding a caller, and acting on it.

import assert from 'node:assert/strict'
import { Agent, get } from 'node:http'
import { test } from 'node:test'
import { api, ask, button, capture, dialog, field, fill, follow, jwt, message, nodes, open, page, press, rowWith, see, settle, stored, writes } from './harness.js'

async function exhaust(token, path, headers) {
  for (let tries = 0; (await ask(token, path, headers)) !== 429; tries++) assert.ok(tries < 10, 'no quota refuses')
}

async function search(text) {
  await field('Find a caller').fill(text)
  await page.keyboard.press('Enter')
}

test('lists the busiest callers live, and keeps the focus and a selection', async () => {
  await open('callers')
  await exhaust('bob')
  await rowWith('bob').getByRole('link').focus()
  await page.evaluate(() => getSelection().selectAllChildren(document.activeElement))
  await Promise.all(Array.from({ length: 8 }, () => ask('alice')))
  await rowWith('alice').waitFor()
  assert.deepEqual(await page.evaluate(() => [document.activeElement.textContent, String(getSelection())]), ['bob', 'bob'])
  await page.keyboard.press('Enter')
  await see(/free refuses this caller for 24\sh/)
})

test('frees one caller with a double click, and says so', async () => {
  await exhaust('carol')
  await open('quota/rate-limit/free')
  await page.getByRole('button', { name: 'Unblock' }).first().hover()
  await page.mouse.down()
  await page.mouse.up()
  await see(/Unblocked (bob|carol) under free/, message)
  await page.getByRole('button', { name: 'Unblock' }).nth(1).waitFor({ state: 'detached' })
  // The second click comes after the rows have changed, and lands on the other caller's button.
  await page.getByRole('button', { name: 'Unblock', disabled: false }).hover()
  await page.mouse.down({ clickCount: 2 })
  await page.mouse.up({ clickCount: 2 })
  assert.deepEqual([await ask('bob'), await ask('carol')].sort(), [200, 429])
  assert.equal(writes.length, 1)
  await api('PUT', 'sys/quotas/rate-limit/free/reset', {})
})

test("raises a caller's limit, and blocks and unblocks it without losing its count", async () => {
  await search('bo')
  await follow('bob')
  await see('No quota is known to refuse this caller now')
  await press('Set limit of bob under free')
  await fill({ Rate: '500', 'End after': '24h' })
  await press('Save')
  await see('500 per 30h', page.getByRole('table', { name: 'Overrides' }))
  assert.equal((await stored('sys/quotas/rate-limit/free/overrides/bob')).rate, 500)

  const used = async () => (await stored('sys/quotas/rate-limit/monthly/usage?key=bob')).keys[0].used
  const before = await used()
  assert.ok(before > 0)
  await press('Block bob under monthly')
  await press('Block', dialog)
  await see('monthly refuses this caller')
  assert.equal(await ask('bob'), 429)
  await press('Unblock bob under monthly')
  await see('No quota is known to refuse this caller now')
  assert.equal(await used(), before)
})

test('throttles a caller for a time, beside a quota of its own', async () => {
  await api('PUT', 'sys/quotas/rate-limit/bobs-plan', { user: 'bob', rate: 1000, group_by: 'none' })
  await open('caller?user=bob')
  await press('Throttle')
  await fill({ Requests: '1', Per: '10h' })
  await press('Throttle', dialog)
  await see(/ends in (30|29)\smin/)
  await settle()
  await exhaust('bob')
  await see(/throttle-bob-\w+ refuses this caller for 10\sh/)
  await press('End throttle of bob')
  await see('Ended the throttle of bob', message)
  await api('DELETE', 'sys/quotas/rate-limit/bobs-plan')
  await settle()
  assert.equal(await ask('bob'), 200)
})

test('issues and revokes a key, and disables the user', async () => {
  await search('alice')
  await see('0.00 of 12.500001 spend used')
  await press('Issue key')
  await fill({ Name: 'laptop' })
  await button('Issue', dialog).dblclick()
  const key = await field('New key').inputValue()
  await press('Done')
  await settle()
  assert.equal(await ask(key), 200)
  assert.equal(writes.length, 1)
  await press('Revoke the key laptop of alice')
  await press('Revoke', dialog)
  await see('There are no issued keys')
  await press('Disable alice')
  await press('Disable', dialog)
  await see('This user is disabled')
  await settle()
  assert.deepEqual([await ask(key), await ask('alice')], [401, 401])
  await press('Enable alice')
  await see('Enabled the user alice', message)
})

test('finds the bucket of a claim, and explains the 429', async () => {
  await exhaust(jwt({ sub: 'ann', org: 'initech' }), '/partners/x')
  await search('corp:ann')
  await see('The bucket depends on claim:org')
  await page.getByText('Give more details').click()
  await fill({ Claims: 'org: initech' })
  await press('Look up')
  await see('per-org refuses this caller for 10 h')
  await follow('Explain one request')
  await fill({ Path: '/partners/x' })
  await press('Explain')
  await see('The quota per-org is empty, so this request gets 429 for 10 h')
  await capture('explained')
  await fill({ Claims: 'org: another' })
  await press('Explain')
  await see('This request would be admitted now')
})

test('explains a claim with a colon in its name, and follows the Back button', async () => {
  await api('PUT', 'sys/quotas/rate-limit/per-team', { path: 'partners/teams/', rate: 1, interval: '10h', group_by: 'claim:custom:team', consistency: 'strict' })
  await open('explain')
  await exhaust(jwt({ sub: 'ann', 'custom:team': 'web' }), '/partners/teams/x')
  await fill({ Path: '/partners/teams/x', User: 'corp:ann', Claims: 'custom:team: web' })
  await press('Explain')
  await see('The quota per-team is empty')
  await follow('Explain')
  await page.getByText('The quota per-team is empty').waitFor({ state: 'detached' })
  await page.goBack()
  await see('The quota per-team is empty')
  await api('DELETE', 'sys/quotas/rate-limit/per-team')
})

test('searches and pages 2,000 buckets, and frees a key that is not UTF-8', async () => {
  // This takes a fraction of the CPU that fetch would.
  const agent = new Agent({ keepAlive: true, maxSockets: 100 })
  await Promise.all(Array.from({ length: 2000 }, (_, i) => new Promise((resolve, reject) => {
    const headers = { Authorization: 'Bearer robot', 'X-Tenant': `t${1000 + i}` }
    get(`${nodes[0].proxy}/tenants/x`, { agent, headers }, (response) => response.resume().on('end', resolve)).on('error', reject)
  })))
  agent.destroy()
  await exhaust('robot', '/tenants/x', { 'X-Tenant': 'caf\xe9' })
  await open('quota/rate-limit/per-tenant?order=key')
  await press('Next buckets')
  await rowWith('t1098').waitFor()
  await field('Search bucket keys').fill('t2987')
  await see('next request in 10 h', rowWith('t2987'))
  await field('Search bucket keys').fill('caf')
  await press('Refill caf\\xe9 under per-tenant')
  await see('Refilled', message)
  assert.equal(await ask('robot', '/tenants/x', { 'X-Tenant': 'caf\xe9' }, nodes[0]), 200)

  await open('explain')
  await fill({ Path: '/tenants/x', User: 'robot', Headers: 'X-Tenant: t1001' })
  await press('Explain')
  await see('The quota per-tenant is empty')
  assert.doesNotMatch(page.url(), /t1001/)
  await api('PUT', 'sys/quotas/rate-limit/per-tenant/reset', {})
})
