// The buckets on a quota's page.

import { callerLink, linkTo, linkWith } from '../core/address.js'
import { read } from '../core/api.js'
import { count } from '../core/format.js'
import { h } from '../core/preact.js'
import { isStored, quotaPath } from '../core/quota.js'
import { ownNamespace } from '../core/session.js'
import { badge, code, detail, link, section, tabs, warnings } from '../parts/basics.js'
import { bucketActions, bucketState, bucketUse, hasBucketActions } from '../parts/bucket.js'
import { paged } from '../parts/paged.js'
import { table } from '../parts/table.js'

// The API ranks no more buckets than this.
const maxRanked = 1000

/** Each row carries its answer, for the totals and the warnings. @typedef {{bucket: Bucket, answer: Answer<Usage>}} Row */

/** The ranking has no cursor, so a page is the end of a longer ranking. @param {Quota} quota @param {PageQuery} page @returns {Promise<Page<Row>>} */
async function loadRanked(quota, { search, after, limit }) {
  const start = Number(after) || 0
  /** @type {Answer<Usage>} */
  const answer = await read(`${quotaPath(quota)}/usage`, { search, limit: start + limit })
  const hasMore = answer.data.truncated && start + limit < maxRanked
  return { items: answer.data.keys.slice(start).map((bucket) => ({ bucket, answer })), next: hasMore ? String(start + limit) : undefined }
}

/** @param {Quota} quota @param {PageQuery} page @returns {Promise<Page<Row>>} */
async function loadAll(quota, { after, limit }) {
  // An empty "after" starts the walk, so it must not be left out.
  /** @type {Answer<Usage>} */
  const answer = await read(`${quotaPath(quota)}/usage?after=${encodeURIComponent(after)}`, { limit })
  return { items: answer.data.keys.map((bucket) => ({ bucket, answer })), next: answer.data.next }
}

/** keyCell links to the caller, where the key is one. @param {Quota} quota @param {string} key */
function keyCell(quota, key) {
  const byCaller = /^(ip|entity_then_\w+)$/.test(quota.group_by ?? '') && !/[*~(]/.test(key)
  const isAddress = /^(\d+(\.\d+){3}|[\da-f]*:[\da-f:]*:[\da-f]*(\/\d+)?)$/.test(key)
  if (!byCaller || (isAddress && ownNamespace())) return code(key)
  return link(isAddress ? linkTo(['caller'], { address: key.split('/')[0] }) : callerLink(key), code(key))
}

/** @param {Quota} quota @param {Row[]} rows */
function bucketTable(quota, rows) {
  const { data, warnings: lacks } = rows[0].answer
  return [
    table('Buckets', rows.map((row) => row.bucket), (bucket) => bucket.key, [
      { title: 'Bucket key', cell: (bucket) => [keyCell(quota, bucket.key), ' ', bucket.override && badge('override', 'accent')] },
      { title: 'Use', cell: (bucket) => bucketUse(quota, bucket) },
      { title: 'Now', cell: (bucket) => bucketState(quota, bucket) },
      { title: 'Refused in 1 h', kind: 'number', cell: (bucket) => count(bucket.refused) },
      hasBucketActions(quota) && { title: 'Actions', kind: 'actions', cell: (bucket) => bucketActions(quota, bucket) },
    ]),
    h('p', null, detail(`${count(data.tracked_keys)} in use, ${count(data.blocked_keys)} blocked. A full bucket is not listed.`)),
    warnings(lacks),
  ]
}

/** @param {{quota: Quota, query: URLSearchParams}} props */
export function Buckets({ quota, query }) {
  const listsAll = isStored(quota) && query.get('order') === 'key'
  const orders = [
    { text: 'Blocked and busiest', href: linkWith({ order: '', after: [] }), current: !listsAll },
    { text: 'All, by key', href: linkWith({ order: 'key', after: [] }), current: listsAll },
  ]
  return section('Buckets', null, paged({
    noun: 'buckets', subject: listsAll, searchLabel: 'Search bucket keys', whenEmpty: 'No bucket is in use.', tools: isStored(quota) && tabs('Order of the buckets', orders),
    load: (page) => (listsAll && !page.search ? loadAll : loadRanked)(quota, page),
    show: (rows) => bucketTable(quota, rows),
  }))
}
