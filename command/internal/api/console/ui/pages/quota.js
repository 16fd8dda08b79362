// One quota: its settings, its traffic, its buckets and its overrides.

import { go, linkTo, quotaLink } from '../core/address.js'
import { change, download, list, read } from '../core/api.js'
import { amount, count } from '../core/format.js'
import { useLive } from '../core/live.js'
import { Fragment, h } from '../core/preact.js'
import { isStored, limitOf, mayChange, parseQuotaType, quotaPath } from '../core/quota.js'
import { may } from '../core/session.js'
import { useStore } from '../core/store.js'
import { countsIn, traffic } from '../core/traffic.js'
import { Action, opener } from '../parts/action.js'
import { badge, detail, facts, Heading, loaded, section, warnings } from '../parts/basics.js'
import { Chart } from '../parts/chart.js'
import { openDialog } from '../parts/dialog.js'
import { shownValue } from '../parts/field-values.js'
import { Prompt } from '../parts/form.js'
import { editOverride, overrideTable } from '../parts/override.js'
import { paged } from '../parts/paged.js'
import { QuotaTraits } from '../parts/quota-traits.js'
import { Buckets } from './quota-buckets.js'
import { layout } from './quota-fields.js'

// The heading's limit and badges already say these.
const saidElsewhere = ['rate', 'interval', 'period', 'count', 'max_concurrent', 'max_leases', 'path', 'inheritable', 'stack', 'shadow']

/** @param {Quota} quota @returns {[string, Children][]} */
function settingsOf(quota) {
  return layout.filter(({ name }) => !saidElsewhere.includes(name)).map((field) => {
    const value = shownValue(field, quota)
    if (!value || value === '0') return [field.label, null]
    if (field.name === 'when') return [field.label, h('pre', null, value)]
    const isAmount = ['burst', 'secondary_rate'].includes(field.name)
    return [field.label, isAmount ? !quota.period && amount(Number(value), quota.count) : value === true ? 'yes' : value]
  })
}

/** @param {Quota} quota */
function summary(quota) {
  const left = quota.type === 'lease-count' && `, ${count(Math.max(0, (quota.max_leases ?? 0) - (quota.counter ?? 0)))} left`
  return facts([['Limit', h('strong', null, limitOf(quota), left)], ['Path', quota.path ? h('code', null, quota.path) : 'everything'], ...settingsOf(quota)])
}

/** @param {{quota: Quota}} props */
function Traffic({ quota }) {
  const totals = countsIn(useStore(traffic).totals, quota)
  // A request is counted when it ends.
  const admitted = quota.type === 'concurrency' ? `${count(totals.slots_in_use)} in flight, ${count(totals.admitted)} finished` : `${count(totals.admitted)} admitted`
  return h('div', { class: 'card' }, h(Chart, { quota, large: true }),
    detail(`Over all nodes, since each started: ${admitted}, ${count(totals.refused + totals.shadow_refused)} over the limit.`))
}

/** @param {Quota} quota */
function askForReport(quota) {
  const example = { day: '2030-11-03', week: '2030-W45', month: '2030-11' }[quota.period ?? '']
  const periodField = { name: 'period', label: 'Period', placeholder: 'the current one', hint: `"previous", or a name such as ${example}` }
  /** @param {(name: string) => string} text */
  async function run(text) {
    const file = `${quota.name}-${text('period') || 'current'}.${text('format')}`
    return [`Downloaded ${file}`, ...(await download(`${quotaPath(quota)}/report`, { period: text('period'), format: text('format') }, file))]
  }
  const fields = [...(example ? [periodField] : []), { name: 'format', label: 'Format', choices: ['csv', 'json'] }]
  openDialog(`Report of ${quota.name}`, h(Prompt, { intro: 'What every bucket key used in one period.', fields, initial: { format: 'csv' }, button: 'Download', run }))
}

/** @param {Answer<Quota>} answer */
function actions({ data: quota, etag }) {
  async function remove() {
    const outcome = [`Deleted the quota ${quota.name}`, ...(await change('DELETE', quotaPath(quota), etag))]
    go('#/quotas')
    return outcome
  }
  return [
    quota.period && isStored(quota) && opener('Download report', '', () => askForReport(quota)),
    may('listRevisions') && h('a', { class: 'button', href: linkTo(['history'], { search: quota.name }) }, 'Changes'),
    mayChange(quota, 'patch') && h('a', { class: 'button', href: quotaLink(quota, 'edit-quota') }, 'Edit'),
    mayChange(quota, 'delete') && h(Action, { label: 'Delete', subject: quota.name, question: 'Its limit ends at once. Its usage and its overrides are deleted too.', run: remove }),
  ]
}

/** @param {Quota} quota */
function overrides(quota) {
  return section('Overrides', mayChange(quota, 'write', 'Override') && opener('New override', '', () => editOverride(quota)), paged({
    noun: 'overrides', prefix: 'override-', limit: 20, whenEmpty: 'No bucket has a limit of its own.',
    load: (page) => list(`${quotaPath(quota)}/overrides`, page),
    show: (/** @type {Override[]} */ all) => overrideTable(all.map((override) => ({ quota, override })), { withQuota: false }),
  }))
}

/** @param {PageProps} props */
export function QuotaPage({ parts: [type, name = ''], query }) {
  const path = quotaPath({ type: parseQuotaType(type), name })
  /** @type {Live<Answer<Quota>>} */
  const live = useLive(() => read(path, { check: true }), path)
  return h(Fragment, null,
    h(Heading, { title: name, tags: [badge(type), live.data && h(QuotaTraits, { quota: live.data.data })] }, live.data && actions(live.data)),
    loaded(live, ({ data: quota, warnings: doubts }) => [
      warnings(doubts),
      summary(quota),
      type !== 'lease-count' && [may('readStats') && h(Traffic, { quota }), h(Buckets, { quota, query }), overrides(quota)],
    ]))
}
