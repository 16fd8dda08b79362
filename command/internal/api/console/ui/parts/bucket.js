// Shows one bucket of a quota, and what can be done to it.

import { change } from '../core/api.js'
import { amount, count, roughDuration } from '../core/format.js'
import { h } from '../core/preact.js'
import { mayChange, quotaPath, unitOf } from '../core/quota.js'
import { Action, opener } from './action.js'
import { badge, detail } from './basics.js'
import { openDialog } from './dialog.js'
import { Prompt } from './form.js'
import { editOverride } from './override.js'

/** waitOf says how long an exhausted bucket refuses. @param {QuotaName} quota @param {Bucket} bucket */
export function waitOf(quota, bucket) {
  if (bucket.retry_after) return `for ${roughDuration(bucket.retry_after)}`
  return quota.type === 'concurrency' ? 'until a request ends' : 'until its limit is raised or it is refilled'
}

/** @param {QuotaName & {shadow?: boolean}} quota @param {Bucket} bucket */
export function bucketState(quota, bucket) {
  if (!bucket.exhausted) return badge('has room', 'good')
  const tone = quota.shadow ? 'warn' : 'bad'
  if (quota.type === 'concurrency') return [badge('full', tone), Boolean(bucket.queued) && detail(`${count(bucket.queued ?? 0)} queued`)]
  return [badge(bucket.blocked ? 'blocked' : 'empty', tone), detail(bucket.retry_after ? `next request in ${roughDuration(bucket.retry_after)}` : 'waiting does not help')]
}

/** bucketUse takes null for a quota whose definition is not known. @param {Quota | null} quota @param {Bucket} bucket */
export function bucketUse(quota, bucket) {
  /** @param {number} number */
  const show = (number) => amount(number, quota?.count)
  const unit = quota ? unitOf(quota) : ''
  const verb = bucket.queued === undefined ? 'used' : 'in flight'
  if (bucket.override?.unlimited) return [`${show(bucket.used)}${unit} ${verb}`, detail('no limit')]
  const left = bucket.remaining < 0 ? `${show(-bucket.remaining)} over the limit` : `${show(bucket.remaining)} left`
  return h('div', { class: 'use' },
    `${show(bucket.used)} of ${show(bucket.limit)}${unit} ${verb}`,
    h('progress', { class: bucket.exhausted ? 'bad' : 'accent', max: bucket.limit || 1, value: bucket.used, 'aria-hidden': true }),
    detail(left, bucket.reset > 0 && `, ${quota?.period ? 'resets' : 'full again'} in ${roughDuration(bucket.reset)}`))
}

/** @param {Quota} quota @param {string} key */
function askToBlock(quota, key) {
  const intro = key === '*' ? 'Every request that shares this bucket gets 429.' : `Every node answers ${key} with 429, wherever this quota applies.`
  /** @param {(name: string) => string} text */
  async function run(text) {
    return [`Blocked ${key} under ${quota.name} for ${text('for')}`, ...(await change('POST', `${quotaPath(quota)}/block`, '*', { key, for: text('for') }))]
  }
  const fields = [{ name: 'for', label: 'Block for', required: true, hint: 'Such as 30s, 10m or 1d' }]
  openDialog(`Block ${key} under ${quota.name}`, h(Prompt, { intro, fields, initial: { for: '10m' }, button: 'Block', run }))
}

/** @param {Quota} quota @param {Bucket} bucket @param {string} subject */
function freeingActions(quota, { key, blocked, used }, subject) {
  /** @param {string} verb @param {string} route @param {JsonObject} body */
  const post = (verb, route, body) => async () => [`${verb} ${key} under ${quota.name}`, ...(await change('POST', `${quotaPath(quota)}/${route}`, '*', { key, ...body }))]
  if (!quota.period) {
    return (blocked || used > 0) && h(Action, { label: blocked ? 'Unblock' : 'Refill', subject, run: post(blocked ? 'Unblocked' : 'Refilled', 'reset', {}) })
  }
  // A reset would also erase the count that the caller is billed by. A new block replaces the old one, and this one ends at once.
  const question = `This erases the ${amount(used, quota.count)}${unitOf(quota)} used so far, also from the report. To keep the count, set a higher limit instead.`
  return [
    blocked && h(Action, { label: 'Unblock', subject, run: post('Unblocked', 'block', { for: '1ms' }) }),
    used > 0 && h(Action, { label: 'Refill', subject, question, run: post('Refilled', 'reset', {}) }),
  ]
}

/** @param {Quota} quota */
export const hasBucketActions = (quota) => mayChange(quota, 'reset') || mayChange(quota, 'write', 'Override')

/** @param {Quota} quota @param {Bucket} bucket */
export function bucketActions(quota, bucket) {
  const { key } = bucket
  // A scoped token is not told which of another tenant's users has this bucket.
  if (key.includes('(outside)')) return null
  const subject = `${key} under ${quota.name}`
  const mayBlock = quota.type === 'rate-limit' && mayChange(quota, 'reset')
  // An override's key must be UTF-8, and the API shows any other byte as an escape.
  const mayOverride = mayChange(quota, 'write', 'Override') && !/\\x[89a-f][0-9a-f]/.test(key)
  return [
    mayBlock && freeingActions(quota, bucket, subject),
    mayOverride && opener('Set limit', `of ${subject}`, () => editOverride(quota, key)),
    mayBlock && !bucket.blocked && opener('Block', subject, () => askToBlock(quota, key)),
  ]
}
