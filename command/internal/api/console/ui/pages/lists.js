import { change, list, wasOvertaken } from '../api.js'
import { action, badge, empty, h, heading, pager, table } from '../dom.js'
import { count, roughDuration } from '../format.js'

const code = (text) => text && h('code', {}, text)
const badges = (texts) => (texts ?? []).map((text) => badge(text))

function tablePager({ items, noun, columns, row, textOf, advice }) {
  return pager({ items, noun, textOf, render: (shown) => table(columns, shown.map(row)), whenEmpty: () => empty(`There are no ${noun}. `, advice) })
}

function conditionsOf({ path_prefix, paths, hosts, methods, ...others }) {
  const isSet = (value) => (typeof value === 'object' ? Object.keys(value ?? {}).length > 0 : Boolean(value))
  const parts = [
    code(path_prefix), ...(paths ?? []).map(code), ...badges(hosts), ...badges(methods),
    ...badges(Object.keys(others).filter((name) => isSet(others[name]))),
  ].filter(Boolean)
  return parts.length ? parts.map((part) => [part, ' ']) : 'everything'
}

const accessOf = ({ required, methods, users, roles }) => [
  required === false ? badge('open', 'warn') : badge('signed in', 'good'),
  badges(methods), badges(users?.map((user) => `user ${user}`)), badges(roles?.map((role) => `role ${role}`)),
]

export async function routesPage() {
  const routes = tablePager({
    items: await list('sys/routes'), noun: 'routes', advice: ['Add one with ', code('authd route write'), '.'],
    columns: ['Route', 'Namespace', 'Matches', 'Goes to', 'Access', '#Priority'],
    textOf: (route) => [route.name, route.namespace, route.match.path_prefix, route.backend, route.url].join(' '),
    row: (route) => [route.name, route.namespace, conditionsOf(route.match), route.backend || code(route.url), accessOf(route.auth), route.priority],
  })
  return { content: [heading('Routes'), routes.element] }
}

const credentialsOf = (user) => badges([
  user.password_hash && 'password', user.passwordless && 'no password', user.client_certificate && 'certificate',
  user.tokens?.length && `tokens: ${user.tokens.length}`, user.header_values?.length && 'header',
].filter(Boolean))

export async function usersPage() {
  const users = tablePager({
    items: await list('sys/users'), noun: 'users', advice: ['Add one with ', code('authd user write'), '.'],
    columns: ['User', 'Namespace', 'Roles', 'Credentials', '#Own routes'],
    textOf: (user) => [user.name, user.namespace, ...(user.roles ?? [])].join(' '),
    row: (user) => [user.name, user.namespace, badges(user.roles), credentialsOf(user), count(user.routes?.length ?? 0)],
  })
  return { content: [heading('Users'), users.element] }
}

export async function leasesPage() {
  const fetchLeases = () => list('sys/keys', '')
  const revoke = (lease) => async () => {
    try {
      // Any version will do: a renewal must not save a key that the user wants gone.
      await change('POST', 'sys/leases/revoke', '*', { lease_id: lease.id })
    } catch (error) {
      if (!wasOvertaken(error)) throw error
      leases.show(await fetchLeases())
      throw new Error('This key had already expired or been revoked.')
    }
    leases.show(await fetchLeases())
  }
  const leases = tablePager({
    items: await fetchLeases(), noun: 'leases', advice: ['Issue a key with ', code('authd key create'), '.'],
    columns: ['User', 'Lease', 'Issued', '#Expires in', 'Action'],
    textOf: (lease) => `${lease.user} ${lease.id}`,
    row: (lease) => [
      lease.user, code(lease.id), new Date(lease.issue_time).toLocaleString(), roughDuration(lease.ttl),
      action('Revoke', lease.id, revoke(lease), `Revoke this key of ${lease.user}? It stops working at once.`),
    ],
  })
  return { content: [heading('Leases'), leases.element] }
}
