import { linkTo } from '../core/address.js'
import { read } from '../core/api.js'
import { count, dateTime } from '../core/format.js'
import { Fragment, h } from '../core/preact.js'
import { badge, detail, Heading, link } from '../parts/basics.js'
import { paged } from '../parts/paged.js'
import { table } from '../parts/table.js'

const objectsNamed = 3

/** @type {Record<string, Tone>} */
const tones = { create: 'good', update: 'accent', delete: 'bad' }

/** @param {Change} change */
export const changeTitle = ({ action, kind, name }) => [badge(action, tones[action]), ` ${kind} `, h('strong', null, name)]

/** @param {PageQuery} page @returns {Promise<Page<Revision>>} */
async function load({ search, after, limit }) {
  /** @type {Answer<{revisions: Revision[], next?: number}>} */
  const { data, warnings } = await read('sys/history', { name: search, after, limit })
  return { items: data.revisions, next: data.next?.toString(), warnings }
}

/** @param {Revision} revision */
function changesCell({ objects, object_count: total }) {
  const named = objects.slice(0, objectsNamed)
  return [named.map((change) => h('div', null, changeTitle(change))), total > named.length && detail(`and ${count(total - named.length)} more`)]
}

/** @param {Revision[]} revisions */
function show(revisions) {
  return table('Revisions', revisions, ({ revision }) => String(revision), [
    { title: 'Revision', cell: ({ revision, time }) => [link(linkTo(['revision', String(revision)]), `Revision ${revision}`), detail(dateTime(time))] },
    { title: 'Changes', cell: changesCell },
    { title: 'Author', cell: ({ author }) => author },
    { title: 'Message', cell: ({ message, undoes }) => [message || null, undoes && detail(`rolls back revision ${undoes}`)] },
  ])
}

export function HistoryPage() {
  return h(Fragment, null,
    h(Heading, { title: 'History' }),
    paged({ noun: 'revisions', limit: 25, searchLabel: "Filter by an object's whole name", whenEmpty: 'There are no revisions.', load, show }))
}
