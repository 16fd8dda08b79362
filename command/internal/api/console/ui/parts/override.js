// Lists, writes and removes the limits of single buckets.

import { change, read } from '../core/api.js'
import { quotaLink } from '../core/address.js'
import { amount, dateTime, timeUntil } from '../core/format.js'
import { h } from '../core/preact.js'
import { limitOf, mayChange, overridePath, spanOf, unitOf } from '../core/quota.js'
import { Action, opener } from './action.js'
import { code, detail, link } from './basics.js'
import { cancelButton, openDialog } from './dialog.js'
import { Editor } from './editor.js'
import { finishDialog } from './form.js'
import { table } from './table.js'

/** @param {Quota} quota @returns {Field[]} */
function limitFields(quota) {
  if (quota.type === 'concurrency') return [{ name: 'max_concurrent', label: 'Maximum concurrent requests', group: 'limit' }]
  const rate = { name: 'rate', label: 'Rate', hint: `${unitOf(quota).trim() || 'requests'} ${spanOf(quota)}`, group: 'limit' }
  return quota.period ? [rate] : [rate, { name: 'burst', label: 'Burst', placeholder: 'as the quota has it', positive: true, group: 'limit' }]
}

/** @type {Field[]} */
const commonFields = [
  { name: 'ttl', label: 'End after', placeholder: 'never', hint: 'From now, such as 24h', positive: true },
  { name: 'expires_at', label: 'Or end at', hint: 'Such as 2030-12-31T23:59:59Z' },
  { name: 'description', label: 'Description', hint: 'Why, or a ticket number' },
  { name: 'unlimited', label: 'Unlimited: count, but refuse nothing', kind: 'checkbox', group: 'limit' },
]

/** A new ttl replaces the stored deadline, and unlimited the stored limit. @param {JsonObject} whole */
function overrideBody(whole) {
  return { ...whole, ...(whole.ttl ? { expires_at: null } : {}), ...(whole.unlimited ? { rate: null, burst: null, max_concurrent: null } : {}) }
}

/** editOverride asks for the key if none is given. @param {Quota} quota @param {string} [key] */
export function editOverride(quota, key) {
  const keyField = { name: 'key', label: 'Bucket key', required: true, hint: `As the list of buckets shows it. This quota groups by ${quota.group_by}` }
  const sharing = key === '*' ? ' All its requests share this bucket.' : ''
  openDialog(key === undefined ? `New override of ${quota.name}` : `Set the limit of ${key}`, [
    h('p', null, `The quota ${quota.name} allows ${limitOf(quota)}.${sharing} What the bucket has used so far is kept.`),
    h(Editor, {
      noun: 'override', name: key, mayBeMissing: true, replace: overrideBody, cancel: cancelButton(),
      fields: [...(key === undefined ? [keyField] : []), ...limitFields(quota), ...commonFields],
      pathOf: (name) => overridePath(quota, name),
      onSaved: (_, outcome) => finishDialog(outcome),
    }),
  ])
}

/** @typedef {{quota: Quota, override: Override}} OverrideRow */

/** A list has no ETags, so the override is read again, and removed only if it is as the row shows it. @param {OverrideRow} row */
async function remove({ quota, override }) {
  const path = overridePath(quota, override.key)
  const { data, etag } = await read(path)
  if (JSON.stringify(data) !== JSON.stringify(override)) throw new Error('Nothing was done, because someone else has changed this override.')
  return [`Removed the override of ${override.key} under ${quota.name}`, ...(await change('DELETE', path, etag))]
}

/** @param {OverrideRow} row */
function overrideActions(row) {
  const { quota, override } = row
  const subject = `the override of ${override.key} under ${quota.name}`
  return mayChange(quota, 'write', 'Override') && [
    opener('Edit', subject, () => editOverride(quota, override.key)),
    h(Action, { label: 'Remove', subject, question: `The bucket goes back to ${limitOf(quota)}.`, run: () => remove(row) }),
  ]
}

/** @param {OverrideRow[]} rows @param {{withQuota: boolean}} options */
export function overrideTable(rows, { withQuota }) {
  return table('Overrides', rows, ({ quota, override }) => `${quota.type}/${quota.name}/${override.key}`, [
    withQuota && { title: 'Quota', cell: ({ quota }) => link(quotaLink(quota), quota.name) },
    { title: 'Bucket key', cell: ({ override }) => code(override.key) },
    { title: 'Limit', cell: ({ quota, override }) => [limitOf(quota, override), Boolean(override.burst) && detail(`burst ${amount(override.burst ?? 0, quota.count)}`)] },
    { title: 'Ends', cell: ({ override: { expires_at: end } }) => (end ? [`in ${timeUntil(end)}`, detail(dateTime(end))] : 'never') },
    { title: 'Description', cell: ({ override }) => override.description || null },
    rows.some(({ quota }) => mayChange(quota, 'write', 'Override')) && { title: 'Actions', kind: 'actions', cell: overrideActions },
  ])
}
