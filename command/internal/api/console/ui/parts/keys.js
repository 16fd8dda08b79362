// Lists, issues and revokes issued keys.

import { callerLink } from '../core/address.js'
import { change, list, randomID, write } from '../core/api.js'
import { ownNode } from '../core/cluster.js'
import { dateTime, roughDuration, splitList } from '../core/format.js'
import { refreshPage } from '../core/live.js'
import { h, useLayoutEffect, useRef, useState } from '../core/preact.js'
import { may } from '../core/session.js'
import { Action } from './action.js'
import { badges, code, detail, link, notice, warnings } from './basics.js'
import { cancelButton, openDialog } from './dialog.js'
import { Form, useValues } from './form.js'
import { paged } from './paged.js'
import { table } from './table.js'

/** @param {Lease} lease */
const nameOf = (lease) => lease.name || (lease.last_four ? `…${lease.last_four}` : lease.id)

/** @param {Lease} lease */
function revokeAction(lease) {
  const subject = `the key ${nameOf(lease)} of ${lease.user}`
  // Any version will do: a renewal must not save a key that the user wants gone.
  const run = async () => [`Revoked ${subject}`, ...(await change('POST', 'sys/leases/revoke', '*', { lease_id: lease.id }))]
  return h(Action, { label: 'Revoke', subject, question: 'The key stops working at once, and cannot be brought back.', run })
}

/** keyList shows the keys of one user, or of all. @param {string} [user] */
export function keyList(user) {
  /** @param {Lease[]} leases */
  const show = (leases) => table('Issued keys', leases, (lease) => lease.id, [
    { title: 'Key', cell: (lease) => [lease.name && `${lease.name} `, lease.last_four && code(`…${lease.last_four}`), detail(lease.id)] },
    !user && { title: 'User', cell: (lease) => link(callerLink(lease.user), lease.user) },
    { title: 'Roles', cell: ({ roles }) => (roles?.length === 0 ? 'none' : (badges(roles) ?? "the user's")) },
    { title: 'Issued', cell: (lease) => dateTime(lease.issue_time) },
    { title: 'Last used', cell: (lease) => (lease.last_used ? dateTime(lease.last_used) : 'not yet') },
    { title: 'Expires', cell: (lease) => (lease.expire_time ? `in ${roughDuration(lease.ttl)}` : 'never') },
    may('revokeLease') && { title: 'Actions', kind: 'actions', cell: revokeAction },
  ])
  return paged({
    noun: 'issued keys', prefix: 'key-', subject: user, show, whenEmpty: 'There are no issued keys.', searchLabel: !user && 'Search by user or lease id',
    load: (page) => list('sys/keys', page, { user }),
  })
}

/** @type {Field[]} */
const fields = [
  { name: 'name', label: 'Name', hint: 'What the key is for, such as laptop' },
  { name: 'ttl', label: 'Expires after', placeholder: '32d', hint: 'A duration, or never', positive: true },
  { name: 'roles', label: 'Roles', placeholder: "all of the user's" },
]

/** @param {{issued: Answer<{key: string}>}} props */
function NewKey({ issued }) {
  const input = useRef(/** @type {HTMLInputElement | null} */ (null))
  useLayoutEffect(() => {
    input.current?.focus()
    input.current?.select()
  }, [])
  return h('div', null,
    notice('good', 'The key is issued. Copy it now: it is never shown again.'),
    warnings(issued.warnings),
    h('div', { class: 'field secret' }, h('label', { for: 'new-key' }, 'New key'), h('input', { id: 'new-key', ref: input, readOnly: true, value: issued.data.key })),
    h('div', { class: 'actions' }, cancelButton('Done')))
}

/** @param {{user: string}} props */
function IssueKey({ user }) {
  const { values, onChange, text } = useValues({})
  const [issued, setIssued] = useState(/** @type {Answer<{key: string}> | null} */ (null))
  // If an answer is lost, the same value keeps a second try from issuing a second key.
  const [attempt] = useState(() => randomID(16))
  async function submit() {
    const body = { user, name: text('name') || null, ttl: text('ttl') || null, roles: text('roles') ? splitList(text('roles')) : null }
    const takesAttempt = (ownNode.value.health?.cluster_feature_level ?? 0) >= 2
    setIssued(await write('sys/keys', { body, headers: takesAttempt ? { 'Idempotency-Key': attempt } : {} }))
    refreshPage()
  }
  return issued ? h(NewKey, { issued }) : h(Form, { fields, values, onChange, submit, button: 'Issue', cancel: cancelButton() })
}

/** @param {string} user */
export const issueKey = (user) => openDialog(`Issue a key to ${user}`, h(IssueKey, { user }))
