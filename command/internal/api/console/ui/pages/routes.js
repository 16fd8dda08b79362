import { linkTo } from '../core/address.js'
import { list } from '../core/api.js'
import { Fragment, h } from '../core/preact.js'
import { badge, badges, code, Heading, link } from '../parts/basics.js'
import { paged } from '../parts/paged.js'
import { table } from '../parts/table.js'

/** @param {Json} value */
const isSet = (value) => (typeof value === 'object' ? Object.keys(value ?? {}).length > 0 : Boolean(value))

/** @param {Route} route */
function conditionsOf({ match: { path_prefix: prefix, paths = [], hosts = [], methods = [], ...others } }) {
  const kinds = Object.entries(others).filter(([, value]) => isSet(value)).map(([name]) => name)
  const parts = [...[prefix, ...paths].filter(Boolean).map(code), ...[...hosts, ...methods, ...kinds].map((text) => badge(text))]
  return parts.length > 0 ? parts.map((part) => [part, ' ']) : 'everything'
}

/** @param {Route} route */
function accessOf({ auth: { required, methods, users, roles } }) {
  return [
    required === false ? badge('open', 'warn') : badge('signed in', 'good'),
    badges(methods), badges(users?.map((user) => `user ${user}`)), badges(roles?.map((role) => `role ${role}`)),
  ]
}

/** @param {Route[]} routes */
function show(routes) {
  return table('Routes', routes, (route) => route.name, [
    { title: 'Route', cell: (route) => route.name },
    { title: 'Namespace', cell: (route) => route.namespace || null },
    { title: 'Matches', cell: conditionsOf },
    { title: 'Goes to', cell: (route) => (route.backend ? link(linkTo(['backends'], { search: route.backend }), route.backend) : code(route.url)) },
    { title: 'Access', cell: accessOf },
    { title: 'Priority', kind: 'number', cell: (route) => route.priority },
  ])
}

export function RoutesPage() {
  return h(Fragment, null,
    h(Heading, { title: 'Routes' }),
    paged({ noun: 'routes', searchLabel: 'Search by name, host, path or backend', whenEmpty: 'There are no routes.', show, load: (page) => list('sys/routes', page) }))
}
