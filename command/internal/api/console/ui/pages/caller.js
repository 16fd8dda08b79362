// One caller: who it is, what refuses it now, and what support can do about that.

import { go, linkTo, setArguments } from '../core/address.js'
import { change, inquire, join, read } from '../core/api.js'
import { count, parsePairs, splitList } from '../core/format.js'
import { useLive } from '../core/live.js'
import { Fragment, h } from '../core/preact.js'
import { may, ownNamespace } from '../core/session.js'
import { Action, opener } from '../parts/action.js'
import { badge, badges, facts, Heading, link, loaded, notice, section, warnings } from '../parts/basics.js'
import { Form, useValues } from '../parts/form.js'
import { issueKey, keyList } from '../parts/keys.js'
import { throttleButton } from '../parts/throttle.js'
import { CallerOverrides, callerQuotaTable, verdict } from './caller-quotas.js'
import { credentialsOf } from './users.js'

/** @param {Answer<User>} answer */
function userActions({ data: user, etag }) {
  const path = join('sys/users', user.name)
  const toggle = async () => [`${user.disabled ? 'Enabled' : 'Disabled'} the user ${user.name}`, ...(await change('PATCH', path, etag, { disabled: !user.disabled }))]
  async function remove() {
    const outcome = [`Deleted the user ${user.name}`, ...(await change('DELETE', path, etag))]
    go('#/users')
    return outcome
  }
  const disabling = 'All its passwords, tokens and keys get 401, and its open streams end. Its keys and usage are kept.'
  return may('patchUser') && [
    h('a', { class: 'button', href: linkTo(['edit-user', user.name]) }, 'Edit'),
    h(Action, { label: user.disabled ? 'Enable' : 'Disable', subject: user.name, question: !user.disabled && disabling, run: toggle }),
    h(Action, { label: 'Delete', subject: user.name, question: 'Its issued keys are deleted too, and no rollback brings those back.', run: remove }),
  ]
}

/** @param {string} by @param {string} name */
async function recentTraffic(by, name) {
  /** @type {Answer<Top>} */
  const { data } = await read('sys/top', { by, window: '5m', limit: 1000 })
  const row = data.rows?.find((row) => row.name === name || row.name === `${name}/64`)
  if (row) return `${count(row.requests)} requests, ${count(row.refused)} refused, at most ${count(row.peak)}/s`
  return data.requests > 0 ? 'not among the busiest' : 'no requests'
}

/** Narrowing gives what authd does not store of a caller. @param {{query: URLSearchParams, isUser: boolean}} props */
function Narrowing({ query, isUser }) {
  /** @type {(Field | false)[]} */
  const offered = [
    query.has('user') && { name: 'address', label: 'Client address' },
    !isUser && { name: 'namespace', label: 'Namespace' },
    query.has('user') && { name: 'roles', label: 'Roles', placeholder: "the caller's" },
    query.has('user') && !ownNamespace() && { name: 'claims', label: 'Claims', kind: 'pairs', placeholder: 'org: acme' },
  ]
  const fields = offered.filter((field) => field !== false)
  const { values, onChange, text } = useValues(Object.fromEntries(fields.map(({ name }) => [name, query.get(name) ?? ''])))
  async function submit() {
    parsePairs('claims', text('claims'))
    setArguments(Object.fromEntries(fields.map(({ name }) => [name, text(name)])))
  }
  return h('details', { class: 'card' }, h('summary', null, 'Give more details, to find further buckets'), h(Form, { fields, values, onChange, submit, button: 'Look up' }))
}

/** @param {URLSearchParams} query @returns {Promise<Answer<CallerQuotas>>} */
async function readQuotas(query) {
  /** @param {string} name */
  const given = (name) => query.get(name) ?? undefined
  const who = { user: given('user'), address: given('address'), namespace: given('namespace'), roles: splitList(given('roles') ?? '') }
  return inquire('sys/quotas/caller', who, { claims: parsePairs('claims', given('claims') ?? '') })
}

/** @param {{query: URLSearchParams, name: string}} props */
function Caller({ query, name }) {
  const isNamed = query.has('user')
  // A provider's caller has a colon in its name, and no record.
  const isUser = isNamed && !name.includes(':')
  /** @type {Live<Answer<User> | null>} */
  const record = useLive(async () => (isUser ? read(join('sys/users', name)) : null), name)
  const quotas = useLive(() => readQuotas(query), ['address', 'namespace', 'roles', 'claims'].map((argument) => query.get(argument)))
  const recent = useLive(() => recentTraffic(isNamed ? 'user' : 'address', name), name)
  const user = record.data?.data
  const own = quotas.data?.data.quotas ?? []

  const tags = [badge(isUser ? 'user' : isNamed ? `caller of ${name.split(':')[0]}` : 'anonymous address'), user?.disabled && badge('disabled', 'bad')]
  return h(Fragment, null,
    h(Heading, { title: name, tags },
      isNamed && quotas.data && throttleButton(name, own.flatMap((quota) => quota.definition ?? [])),
      record.data && userActions(record.data)),
    loaded(record, () => [
      user?.disabled ? notice('bad', h('strong', null, 'This user is disabled.'), ' Every request gets 401.') : quotas.data && verdict(quotas.data.data),
      facts([
        ['Namespace', user && (user.namespace || 'the root')], ['Roles', badges(user?.roles)], ['Credentials', user && credentialsOf(user)],
        ['Last 5 minutes', recent.data ?? '…'], ['Description', user?.description],
      ]),
      section('Quotas', link(linkTo(['explain'], { [isNamed ? 'user' : 'address']: name, claims: query.get('claims') ?? '' }), 'Explain one request'),
        loaded(quotas, (answer) => [warnings(answer.warnings), callerQuotaTable(answer.data)]),
        h(Narrowing, { query, isUser })),
      h(CallerOverrides, { quotas: own }),
      isUser && section('Issued keys', may('issueKey') && opener('Issue key', '', () => issueKey(name)), keyList(name)),
    ]))
}

/** @param {PageProps} props */
export function CallerPage({ query }) {
  const name = query.get('user') ?? query.get('address') ?? ''
  return h(Caller, { key: name, query, name })
}
