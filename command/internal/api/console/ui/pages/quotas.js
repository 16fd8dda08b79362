// The quotas as a tree of their paths.

import { quotaLink } from '../core/address.js'
import { list } from '../core/api.js'
import { Fragment, h } from '../core/preact.js'
import { limitOf, quotaTypes } from '../core/quota.js'
import { may } from '../core/session.js'
import { code, Heading, link } from '../parts/basics.js'
import { Chart } from '../parts/chart.js'
import { paged } from '../parts/paged.js'
import { QuotaTraits } from '../parts/quota-traits.js'

/** byteOrder is the order of the API's lists, which differs from that of JavaScript's strings. @param {string} a @param {string} b */
function byteOrder(a, b) {
  const [first, second] = [a, b].map((text) => String.fromCharCode(...new TextEncoder().encode(text)))
  return first < second ? -1 : Number(first > second)
}

/** load merges a page of each type into one. Quotas that share a name stay together. @param {PageQuery} query @returns {Promise<Page<Quota>>} */
async function load(query) {
  /** @type {Page<Quota>[]} */
  const pages = await Promise.all(quotaTypes.map((type) => list(`sys/quotas/${type}`, query)))
  const all = pages.flatMap((page) => page.items)
  const names = [...new Set(all.map((quota) => quota.name))].sort(byteOrder).slice(0, query.limit)
  const items = all.filter((quota) => names.includes(quota.name))
  return { items, next: items.length < all.length || pages.some((page) => page.next) ? names.at(-1) : undefined }
}

/** @param {string} outer @param {string} inner */
const encloses = (outer, inner) => /(^|[/*])$/.test(outer) && inner.startsWith(outer.replace(/\*$/, ''))

/** @param {Quota} quota */
function quotaCard(quota) {
  return h('div', { key: `${quota.type}/${quota.name}`, class: 'card quota' },
    h('div', null, h('p', null, link(quotaLink(quota), quota.name), ' ', limitOf(quota)), h(QuotaTraits, { quota })),
    quota.type !== 'lease-count' && may('readStats') && h(Chart, { quota }))
}

/** @param {Quota[]} quotas */
function tree(quotas) {
  const byPath = Map.groupBy(quotas, (quota) => quota.path)
  const paths = [...byPath.keys()].sort((a, b) => a.length - b.length)
  // Only a shorter path can be a parent, so no two are each other's.
  const children = Map.groupBy(paths, (path) => paths.findLast((outer) => outer.length < path.length && encloses(outer, path)))
  /** @param {string} [parent] @returns {Children} */
  const branches = (parent) => children.has(parent) && h('ul', { class: 'tree' }, children.get(parent)?.toSorted(byteOrder).map((path) =>
    h('li', { key: path }, h('h2', null, code(path) || 'Global'), byPath.get(path)?.map(quotaCard), branches(path))))
  return branches()
}

export function QuotasPage() {
  return h(Fragment, null,
    h(Heading, { title: 'Quotas' }, may('writeRateLimitQuota') && h('a', { class: 'button primary', href: '#/edit-quota' }, 'New quota')),
    paged({ noun: 'quotas', searchLabel: 'Search by name, path, user or role', whenEmpty: 'There are no quotas.', load, show: tree }))
}
