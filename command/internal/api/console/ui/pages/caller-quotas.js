// The quotas and the overrides on a caller's page.

import { quotaLink } from '../core/address.js'
import { find } from '../core/api.js'
import { count, listOf, plural, timeUntil } from '../core/format.js'
import { useLive } from '../core/live.js'
import { h } from '../core/preact.js'
import { limitOf, overridePath } from '../core/quota.js'
import { badge, code, detail, empty, link, loaded, notice, section } from '../parts/basics.js'
import { bucketActions, bucketState, bucketUse, hasBucketActions, waitOf } from '../parts/bucket.js'
import { overrideTable } from '../parts/override.js'
import { isConditional } from '../parts/quota-traits.js'
import { table } from '../parts/table.js'
import { endThrottleAction, isThrottle } from '../parts/throttle.js'

/** A quota has one row with no bucket if none of the caller's is known. @typedef {{quota: CallerQuota, bucket?: Bucket}} Row */

/** @param {CallerQuota[]} quotas @returns {Row[]} */
const rowsOf = (quotas) => quotas.flatMap((quota) => (quota.buckets?.length ? quota.buckets.map((bucket) => ({ quota, bucket })) : [{ quota }]))

/** reachOf says which of the caller's requests a quota covers. @param {Quota | null} quota */
function reachOf(quota) {
  if (!quota) return 'on all requests'
  const methods = quota.methods?.length > 0 ? `${quota.methods.join(', ')} requests` : 'requests'
  const where = quota.path ? `on ${methods} to ${quota.path}` : `on all ${methods}`
  return isConditional(quota) ? `${where} that meet its condition` : where
}

/** verdict says which quotas refuse the caller now. @param {CallerQuotas} found */
export function verdict({ quotas, hidden }) {
  const enforced = quotas.filter((quota) => !quota.definition?.shadow)
  const refusals = enforced.flatMap((quota) => {
    const bucket = quota.buckets?.find((bucket) => bucket.exhausted)
    return bucket ? [notice('bad', h('strong', null, `The quota ${quota.name} refuses this caller ${waitOf(quota, bucket)}`), `, ${reachOf(quota.definition)}.`)] : []
  })
  if (refusals.length > 0) return refusals
  if (enforced.some((quota) => quota.buckets === null)) return notice('warn', h('strong', null, 'It is unknown whether a quota refuses this caller,'), ' because the leader does not answer.')
  const unknown = hidden + enforced.filter((quota) => quota.buckets?.length === 0).length
  const lately = rowsOf(enforced).filter(({ bucket }) => bucket?.refused && bucket.key !== '*').map(({ quota }) => quota.name)
  return notice(unknown > 0 ? 'accent' : 'good',
    h('strong', null, unknown > 0 ? 'No quota is known to refuse this caller now.' : 'No quota refuses this caller now.'),
    unknown > 0 && ` Its usage of ${plural(unknown, 'quota')} cannot be seen here.`,
    lately.length > 0 && ` Within the last hour it was refused by ${listOf([...new Set(lately)])}.`)
}

/** @param {Row} row */
function nameCell({ quota: { name, definition } }) {
  // A user's max_concurrent_requests has no page of its own.
  if (!definition) return [name, detail("the user's own limit")]
  return [
    link(quotaLink(definition), name), ' ', definition.shadow && badge('shadow', 'warn'),
    definition.expires_at && badge(`ends in ${timeUntil(definition.expires_at)}`, 'warn'), detail(reachOf(definition)),
  ]
}

/** @param {Row} row */
function limitCell({ quota: { definition }, bucket }) {
  return [
    definition ? limitOf(definition, bucket?.override) : bucket && `${count(bucket.limit)} at once`, ' ', bucket?.override && badge('override', 'accent'),
    bucket && detail(bucket.key !== '*' ? ['for ', code(bucket.key)] : definition && !definition.user ? 'shared with other callers' : 'for this caller'),
  ]
}

/** @param {Row} row */
function useCell({ quota, bucket }) {
  if (bucket) return bucketUse(quota.definition, bucket)
  return detail(quota.buckets ? `The bucket depends on ${listOf(quota.needs)}` : 'unknown')
}

/** @param {Row} row */
function actionsCell({ quota: { definition }, bucket }) {
  if (definition && isThrottle(definition)) return endThrottleAction(definition)
  // An action on a shared bucket would hit other callers too, so only the quota's page offers it.
  const isOwn = bucket && (bucket.key !== '*' || Boolean(definition?.user))
  return definition && isOwn && bucketActions(definition, bucket)
}

/** @param {CallerQuotas} found */
export function callerQuotaTable({ quotas, hidden }) {
  const outside = hidden > 0 && h('p', null, detail(`Not shown: ${plural(hidden, 'quota')} from outside your namespace.`))
  if (quotas.length === 0) return outside || empty('No quota limits this caller.')
  return [table('Quotas', rowsOf(quotas), ({ quota, bucket }) => `${quota.type}/${quota.name}/${bucket?.key}`, [
    { title: 'Quota', cell: nameCell },
    { title: 'Limit', cell: limitCell },
    { title: 'Use', cell: useCell },
    { title: 'Now', cell: ({ quota, bucket }) => bucket && bucketState(quota.definition ?? quota, bucket) },
    { title: 'Refused in 1 h', kind: 'number', cell: ({ bucket }) => bucket && count(bucket.refused) },
    quotas.some(({ definition }) => definition && hasBucketActions(definition)) && { title: 'Actions', kind: 'actions', cell: actionsCell },
  ]), outside]
}

/** @param {{quotas: CallerQuota[]}} props */
export function CallerOverrides({ quotas }) {
  const overridden = rowsOf(quotas).flatMap(({ quota: { definition }, bucket }) => (definition && bucket?.override ? [{ quota: definition, key: bucket.key }] : []))
  const live = useLive(async () => {
    const found = await Promise.all(overridden.map(async ({ quota, key }) => {
      /** @type {Answer<Override> | null} */
      const answer = await find(overridePath(quota, key))
      return answer ? [{ quota, override: answer.data }] : []
    }))
    return found.flat()
  }, overridden.map(({ quota, key }) => [quota.type, quota.name, key]))
  return overridden.length > 0 && section('Overrides', null, loaded(live, (rows) => overrideTable(rows, { withQuota: true })))
}
