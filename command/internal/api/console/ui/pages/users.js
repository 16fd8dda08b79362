import { callerLink } from '../core/address.js'
import { list } from '../core/api.js'
import { count, plural } from '../core/format.js'
import { Fragment, h } from '../core/preact.js'
import { may } from '../core/session.js'
import { badge, badges, detail, Heading, link } from '../parts/basics.js'
import { paged } from '../parts/paged.js'
import { table } from '../parts/table.js'

/** credentialsOf leaves out issued keys, which are not part of the user. @param {User} user */
export function credentialsOf(user) {
  const tokens = (user.tokens?.length ?? 0) + (user.named_tokens?.length ?? 0)
  const subject = Object.values(user.mtls ?? {}).filter(Boolean).join(', ')
  const kinds = [
    user.password_hash && 'password', user.passwordless && 'empty password', tokens > 0 && plural(tokens, 'token'),
    Boolean(user.header_values?.length) && 'header value', subject && `certificate of ${subject}`,
  ]
  return kinds.flatMap((kind) => (kind ? [badge(kind)] : []))
}

/** @param {User[]} users */
export function userTable(users) {
  return table('Users', users, (user) => user.name, [
    { title: 'User', cell: (user) => [link(callerLink(user.name), user.name), ' ', user.disabled && badge('disabled', 'bad'), user.description && detail(user.description)] },
    { title: 'Namespace', cell: (user) => user.namespace || null },
    { title: 'Roles', cell: (user) => badges(user.roles) },
    { title: 'Credentials', cell: credentialsOf },
    users.some((user) => user.routes?.length) && { title: 'Own routes', kind: 'number', cell: (user) => count(user.routes?.length ?? 0) },
  ])
}

export function UsersPage() {
  return h(Fragment, null,
    h(Heading, { title: 'Users' }, may('writeUser') && h('a', { class: 'button primary', href: '#/edit-user' }, 'New user')),
    paged({ noun: 'users', searchLabel: 'Search by name, namespace or role', whenEmpty: 'There are no users.', show: userTable, load: (page) => list('sys/users', page) }))
}
