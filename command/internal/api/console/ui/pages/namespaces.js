import { linkTo } from '../core/address.js'
import { change, join, list } from '../core/api.js'
import { Fragment, h } from '../core/preact.js'
import { may, ownNamespace } from '../core/session.js'
import { Action, opener } from '../parts/action.js'
import { badge, badges, detail, Heading, link } from '../parts/basics.js'
import { cancelButton, openDialog } from '../parts/dialog.js'
import { Editor } from '../parts/editor.js'
import { finishDialog } from '../parts/form.js'
import { paged } from '../parts/paged.js'
import { table } from '../parts/table.js'

/** @param {string} name */
const pathOf = (name) => join('sys/namespaces', name)

/** @type {Field[]} */
const fields = [
  { name: 'description', label: 'Description' },
  { name: 'custom_metadata', label: 'Metadata', kind: 'pairs', placeholder: 'plan: gold' },
]

/** @param {string} [name] Left out for a new namespace. */
function edit(name) {
  const nameField = { name: 'name', label: 'Name', required: true, hint: `In full, such as ${ownNamespace() || 'acme'}/eng` }
  openDialog(name ? `Edit ${name}` : 'New namespace', h(Editor, {
    noun: 'namespace', name, pathOf, fields: name ? fields : [nameField, ...fields], cancel: cancelButton(), onSaved: (_, outcome) => finishDialog(outcome),
  }))
}

/** @param {Namespace} namespace */
function actions({ name }) {
  const run = async () => [`Deleted the namespace ${name}`, ...(await change('DELETE', pathOf(name), '*'))]
  return [opener('Edit', name, () => edit(name)), h(Action, { label: 'Delete', subject: name, question: 'Its quotas are deleted too, and its scoped tokens are revoked.', run })]
}

/** @param {Namespace[]} namespaces */
function show(namespaces) {
  return table('Namespaces', namespaces, ({ name }) => name, [
    { title: 'Namespace', cell: (it) => [it.name, ' ', it.delegated_to && badge(`made by ${it.delegated_to}`), it.description && detail(it.description)] },
    { title: 'Metadata', cell: (it) => badges(Object.entries(it.custom_metadata ?? {}).map(([name, value]) => `${name}: ${value}`)) },
    { title: 'Contents', cell: ({ name }) => [link(linkTo(['users'], { search: name }), 'Users'), ' · ', link(linkTo(['quotas'], { search: `${name}/` }), 'Quotas')] },
    may('writeNamespace') && { title: 'Actions', kind: 'actions', cell: actions },
  ])
}

export function NamespacesPage() {
  return h(Fragment, null,
    h(Heading, { title: 'Namespaces' }, may('writeNamespace') && h('button', { type: 'button', class: 'primary', onClick: () => edit() }, 'New namespace')),
    paged({ noun: 'namespaces', whenEmpty: 'There are no namespaces.', show, load: (page) => list('sys/namespaces', page, { recursive: true }) }))
}
