// What several pages need to know of a quota.

import { join } from './api.js'
import { amount, count, exactDuration } from './format.js'
import { may, ownNamespace } from './session.js'

/** @type {QuotaType[]} */
export const quotaTypes = ['rate-limit', 'concurrency', 'lease-count']

const typeNames = { 'rate-limit': 'RateLimitQuota', concurrency: 'ConcurrencyQuota', 'lease-count': 'LeaseCountQuota' }

/** @param {string | null} text */
export function parseQuotaType(text) {
  const type = quotaTypes.find((type) => type === text)
  if (!type) throw new Error('There is no such type of quota.')
  return type
}

/** @param {QuotaName} quota */
export const quotaPath = (quota) => join(`sys/quotas/${quota.type}`, quota.name)

/** @param {QuotaName} quota @param {string} key */
export const overridePath = (quota, key) => join(`${quotaPath(quota)}/overrides`, key)

/** mayChange knows that a scoped token changes only the quotas that are delegated to it. @param {Quota} quota @param {string} verb */
export function mayChange(quota, verb, suffix = '') {
  const own = ownNamespace()
  return may(verb + typeNames[quota.type] + suffix) && (own === '' || `${quota.delegated_to}/`.startsWith(`${own}/`))
}

/** unitOf is empty for requests. @param {Quota} quota */
export const unitOf = (quota) => (!quota.count || quota.count === 'requests' ? '' : ` ${quota.count.replace(/^bytes_/, '').replace('_', ' ')}`)

/** @param {Quota} quota */
export function spanOf(quota) {
  return quota.period === 'total' ? 'in total' : `per ${quota.period || exactDuration(quota.interval ?? 1)}`
}

/** limitOf describes the quota's limit, or an override of it. @param {Quota} quota @param {Limit} limit */
export function limitOf(quota, limit = {}) {
  if (limit.unlimited) return 'unlimited'
  if (quota.type === 'concurrency') return `${count(limit.max_concurrent || quota.max_concurrent || 0)} at once`
  if (quota.type === 'lease-count') return `${count(quota.counter ?? 0)} of ${count(quota.max_leases ?? 0)} keys issued`
  return `${amount(limit.rate || quota.rate || 0, quota.count)}${unitOf(quota)} ${spanOf(quota)}`
}

/** isStored reports whether the quota's usage can be listed whole. @param {Quota} quota */
export const isStored = (quota) => quota.type === 'rate-limit' && quota.consistency !== 'node'
