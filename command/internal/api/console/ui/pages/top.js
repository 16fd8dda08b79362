// The busiest callers of the whole cluster.

import { callerLink, linkTo, linkWith } from '../core/address.js'
import { read } from '../core/api.js'
import { bytes, count } from '../core/format.js'
import { useLive } from '../core/live.js'
import { Fragment, h } from '../core/preact.js'
import { ownNamespace } from '../core/session.js'
import { badge, detail, empty, Heading, link, loaded, tabs, tile, warnings } from '../parts/basics.js'
import { table } from '../parts/table.js'

/** @type {{by: string, title: string, plural: string, nameless: string, linkOf: (name: string) => string}[]} */
const dimensions = [
  { by: 'user', title: 'User', plural: 'Users', nameless: 'anonymous', linkOf: callerLink },
  { by: 'namespace', title: 'Namespace', plural: 'Namespaces', nameless: 'the root namespace', linkOf: (name) => linkTo(['users'], { search: name }) },
  { by: 'address', title: 'Address', plural: 'Addresses', nameless: 'unknown', linkOf: (name) => linkTo(['caller'], { address: name.split('/')[0] }) },
  { by: 'route', title: 'Route', plural: 'Routes', nameless: 'no route', linkOf: (name) => linkTo(['routes'], { search: name }) },
]

const windows = new Map([['1m', '1 minute'], ['5m', '5 minutes'], ['1h', '1 hour']])

/** @param {TopRow[]} rows @param {number} total @param {(typeof dimensions)[number]} dimension */
function ranking(rows, total, { by, title, nameless, linkOf }) {
  return table('Busiest callers', rows, (row) => `${row.namespace} ${row.name}`, [
    { title, cell: (row) => [row.name ? link(linkOf(row.name), row.name) : h('em', null, nameless), by !== 'namespace' && row.namespace && detail(row.namespace)] },
    { title: 'Share', cell: (row) => h('div', { class: 'share' }, h('progress', { class: 'accent', max: total, value: row.requests, 'aria-hidden': true }), `${count((100 * row.requests) / total)}%`) },
    { title: 'Requests', kind: 'number', cell: (row) => count(row.requests) },
    { title: 'Refused', kind: 'number', cell: (row) => (row.refused > 0 ? badge(count(row.refused), 'bad') : '0') },
    { title: 'Peak', kind: 'number', cell: (row) => `${count(row.peak)}/s` },
    { title: 'Transferred', kind: 'number', cell: (row) => bytes(row.bytes) },
  ])
}

/** @param {PageProps} props */
export function TopPage({ query }) {
  // Addresses and routes lie beyond a scoped token's view.
  const offered = ownNamespace() ? dimensions.slice(0, 2) : dimensions
  const dimension = offered.find(({ by }) => by === query.get('by')) ?? offered[0]
  const span = [...windows.keys()].find((name) => name === query.get('window')) ?? '1m'
  /** @type {Live<Answer<Top>>} */
  const live = useLive(() => read('sys/top', { by: dimension.by, window: span }), [dimension.by, span])

  /** @param {Answer<Top>} answer */
  function show({ data, warnings: lacks }) {
    const rows = data.rows ?? []
    return [
      warnings(lacks),
      h('div', { class: 'tiles' },
        tile('Requests', count(data.requests)),
        tile('Refused, of those listed', count(rows.reduce((sum, row) => sum + row.refused, 0))),
        tile('Transferred by those listed', bytes(rows.reduce((sum, row) => sum + row.bytes, 0)))),
      rows.length > 0 ? ranking(rows, data.requests, dimension) : empty(`There were no requests in the last ${windows.get(span)}.`),
      data.max_error > 0 && h('p', null, detail(`With this many callers, a row may lack up to ${count(data.max_error)} requests.`)),
    ]
  }

  return h(Fragment, null,
    h(Heading, { title: 'Busiest callers' }),
    h('div', { class: 'tools' },
      tabs('Group by', offered.map(({ by, plural }) => ({ text: plural, href: linkWith({ by }), current: by === dimension.by }))),
      tabs('Time span', [...windows].map(([name, text]) => ({ text, href: linkWith({ window: name }), current: name === span })))),
    loaded(live, show))
}
