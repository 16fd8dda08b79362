import { callerLink, go } from '../core/address.js'
import { join } from '../core/api.js'
import { Fragment, h } from '../core/preact.js'
import { ownNamespace, session } from '../core/session.js'
import { report } from '../parts/action.js'
import { Heading } from '../parts/basics.js'
import { Editor } from '../parts/editor.js'
import { moreSection } from '../parts/form.js'

/** @type {Field[]} */
const certificateFields = [
  { name: 'mtls.common_name', label: 'Certificate: common name', section: moreSection },
  { name: 'mtls.organization', label: 'Certificate: organization', section: moreSection },
  { name: 'mtls.organizational_unit', label: 'Certificate: unit', section: moreSection },
]

/** @param {boolean} isNew @returns {Field[]} */
function fieldsOf(isNew) {
  const allowed = session.value.current?.token.allowed_roles
  const passwordHint = isNew ? 'Or leave it empty, and issue a key afterwards' : 'Leave it empty to keep the present one'
  return [
    ...(isNew ? [{ name: 'name', label: 'Name', required: true }] : []),
    { name: 'namespace', label: 'Namespace', placeholder: ownNamespace() || 'the root' },
    { name: 'roles', label: 'Roles', kind: 'list', hint: allowed ? `Your token may give: ${allowed.join(', ') || 'none'}` : 'With commas between them' },
    { name: 'description', label: 'Description' },
    { name: 'username', label: 'Login name', placeholder: "the user's name", section: 'Basic authentication' },
    { name: 'password', label: 'Password', kind: 'password', hint: passwordHint, section: 'Basic authentication' },
    { name: 'max_concurrent_requests', label: 'Maximum concurrent requests', placeholder: 'unlimited', positive: true, section: moreSection },
    { name: 'queue_timeout', label: 'Queue timeout', kind: 'duration', placeholder: 'no wait', section: moreSection },
    ...(ownNamespace() ? [] : certificateFields),
  ]
}

/** @param {string} name @param {Outcome} outcome */
function onSaved(name, outcome) {
  report(outcome)
  go(callerLink(name))
}

/** @param {PageProps} props */
export function UserFormPage({ parts }) {
  const name = parts.at(0)
  const cancel = h('a', { class: 'button', href: name ? callerLink(name) : '#/users' }, 'Cancel')
  return h(Fragment, null,
    h(Heading, { title: name ? `Edit ${name}` : 'New user' }),
    h('div', { class: 'card' }, h(Editor, { noun: 'user', name, fields: fieldsOf(!name), pathOf: (name) => join('sys/users', name), onSaved, cancel })))
}
