// Users, namespaces, routes, backends and the history.

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { api, apply, ask, audit, BACKEND, button, capture, DEAD_BACKEND, dialog, DNS, errorOf, field, fill, follow, loaded, message, open, page, press, rowWith, see, stored, writes } from './harness.js'

test('creates and edits a namespace and a user', async () => {
  await open('namespaces')
  await press('New namespace')
  await fill({ Name: 'acme/eng', Metadata: 'team: web\nfloor: 2' })
  await press('Save')
  await press('Edit acme/eng')
  await fill({ Metadata: 'team: api' })
  await press('Save')
  await see('team: api', rowWith('acme/eng'))
  assert.deepEqual((await stored('sys/namespaces/acme/eng')).custom_metadata, { team: 'api' })

  await open('edit-user')
  await fill({ Name: 'alice', Namespace: 'acme/eng' })
  await press('Save')
  await see('exists already', errorOf('name'))
  await fill({ Name: 'dave', Password: 'a long password' })
  await press('Save')
  await follow('Edit')
  await fill({ Roles: 'gold, beta' })
  await press('Save')
  await see('beta')
  const dave = await stored('sys/users/dave')
  assert.deepEqual([dave.namespace, dave.roles, dave.password_hash], ['acme/eng', ['gold', 'beta'], '__keep__'])
  await open('users')
  await see('certificate of robot.example.com', rowWith('robot'))
})

test('keeps the metadata whose lines were not touched', async () => {
  const kept = { 'crm:id': '7', note: 'one\ntwo', padded: ' x ' }
  await api('PATCH', 'sys/namespaces/acme/eng', { custom_metadata: { ...kept, team: null } })
  await open('namespaces')
  await press('Edit acme/eng')
  await fill({ Metadata: `${await field('Metadata').inputValue()}\ncrm:url: https://crm.example.com/7\nfloor:2` })
  await press('Save')
  await see('floor: 2', rowWith('acme/eng'))
  assert.deepEqual((await stored('sys/namespaces/acme/eng')).custom_metadata, { ...kept, 'crm:url': 'https://crm.example.com/7', floor: '2' })
})

test('says why the history is empty during an upgrade', async () => {
  const history = /\/sys\/history\?/
  await page.route(history, (route) => route.fulfill({ json: { data: { revisions: [] }, warnings: ['the history begins once every member is upgraded'] } }))
  try {
    await open('history')
    await see('the history begins once every member is upgraded')
  } finally {
    await page.unroute(history)
  }
})

test('rolls back after showing the difference, and warns of later changes', async () => {
  await api('PATCH', 'sys/quotas/rate-limit/gold?message=Ticket+4711', { rate: 2 })
  await api('PATCH', 'sys/quotas/rate-limit/gold', { rate: 3 })
  await open('history?search=gold')
  await rowWith('Ticket 4711').getByRole('link').click()
  await see(/\+\s+rate\s+= 2\b/)
  await page.getByRole('button', { name: 'Roll back' }).click()
  await see('Later revisions changed the same objects', dialog)
  await see(/-\s+rate\s+= 3\b/, dialog)
  await capture('rollback', false)
  assert.deepEqual(await audit(), [])
  await api('PATCH', 'sys/quotas/rate-limit/gold', { rate: 4 })
  await press('Overwrite and roll back')
  await see('someone has changed these objects meanwhile', dialog)
  await press('Overwrite and roll back')
  await see('Rolled back revision', message)
  assert.equal((await stored('sys/quotas/rate-limit/gold')).rate, 20)
})

test('finds a route by its host, and keeps filters and pages in the address', async () => {
  await open('routes')
  await page.getByLabel('Search by name, host').fill('shop.example')
  await rowWith('partners').waitFor({ state: 'detached' })
  await rowWith('shop').waitFor()
  await follow('Users')
  await page.goBack()
  await page.reload()
  await rowWith('shop').waitFor()
  assert.equal(await page.locator('tbody tr').count(), 1)

  const many = (make) => Array.from({ length: 60 }, (_, i) => make(`many-${10 + i}`))
  await apply({
    user: many((name) => ({ name })),
    'quota/rate-limit': many((name) => ({ name, path: `${name}/`, rate: 1 })),
    'quota/concurrency': many((name) => ({ name, path: `${name}/`, max_concurrent: 1 })),
  })
  for (const [noun, shown] of [['users', 10], ['quotas', 20]]) {
    await open(`${noun}?search=many`)
    await press(`Next ${noun}`)
    await see('many-69')
    assert.equal(await page.getByRole('link', { name: /^many-/ }).count(), shown)
    await press(`Previous ${noun}`)
    await see('many-10')
  }
  const { revisions } = await stored('sys/history?limit=1')
  await api('PUT', `sys/history/${revisions[0].revision}/rollback`)
})

test('asks before it drains the last healthy server', async () => {
  await open('backends')
  const [live, dead] = [BACKEND, DEAD_BACKEND].map((url) => new URL(url).host)
  await rowWith(dead).getByText('down', { exact: true }).waitFor()
  await button(`Drain ${live} in api`).dblclick()
  await see('This is the last healthy server of api', dialog)
  await press('Cancel')
  assert.equal(writes.length, 0)
  assert.equal(await ask('alice'), 200)
  await button(`Drain ${dead} in api`).dblclick()
  await see(`Started to drain ${dead}`, message)
  await press(`Enable ${dead} in api`)
  await see(`Enabled ${dead}`, message)
  assert.equal(writes.length, 2)
})

test('enables one discovered server whose host name was drained', async () => {
  const { port } = new URL(BACKEND)
  await api('PUT', 'sys/backends/found', { urls: [`http://pool.test:${port}`], discover_ips: true, dns_servers: [DNS] })
  await api('PUT', 'sys/backends/found/drain', { server: `pool.test:${port}` })
  await page.getByRole('table', { name: 'Servers of found' }).getByText('draining', { exact: true }).nth(1).waitFor()
  await press(`Enable 127.0.0.1:${port} in found`)
  await see('its other servers stay so', message)
  await button(`Drain 127.0.0.1:${port} in found`).waitFor()
  await rowWith(`127.0.0.2:${port}`).getByText('draining', { exact: true }).waitFor()
  await press('Dismiss')
})

test('keeps markup as text', async () => {
  const hostile = '<img src=x onerror=alert(1)>'
  await api('PUT', 'sys/quotas/rate-limit/odd', { path: hostile, user: hostile, description: hostile, rate: 1 })
  await ask('robot', '/tenants/x', { 'X-Tenant': hostile })
  const { current_revision: revision } = await stored('sys/history?limit=1')
  for (const address of ['quotas', 'quota/rate-limit/odd', 'quota/rate-limit/per-tenant', `revision/${revision}`, `search?text=${encodeURIComponent(hostile)}`]) {
    await open(address)
    await see(hostile)
    assert.equal(await page.locator('main img').count(), 0)
  }
  await open('quota/rate-limit/odd')
  await press('Delete odd')
  await press('Delete', dialog)
  await see('Deleted the quota odd', message)
  await loaded()
  assert.equal(await field('Search by name, path, user or role').count(), 1)
})
