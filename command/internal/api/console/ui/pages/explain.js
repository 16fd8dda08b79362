import { quotaLink, setArguments } from '../core/address.js'
import { find, inquire } from '../core/api.js'
import { parsePairs, splitList } from '../core/format.js'
import { useLive } from '../core/live.js'
import { Fragment, h, useLayoutEffect, useState } from '../core/preact.js'
import { quotaPath } from '../core/quota.js'
import { ownNamespace } from '../core/session.js'
import { badge, code, detail, empty, Heading, link, loaded, notice, section, warnings } from '../parts/basics.js'
import { bucketState, bucketUse, waitOf } from '../parts/bucket.js'
import { Form, moreSection, useValues } from '../parts/form.js'
import { table } from '../parts/table.js'

/** @type {Field[]} */
const allFields = [
  { name: 'path', label: 'Path', placeholder: '/api/x?page=2', required: true },
  { name: 'method', label: 'Method', placeholder: 'GET' },
  { name: 'user', label: 'User', placeholder: 'anonymous', hint: "Or a provider's caller, such as corp:ann" },
  { name: 'address', label: 'Client address', placeholder: '127.0.0.1' },
  { name: 'headers', label: 'Headers', kind: 'pairs', placeholder: 'X-Tenant: acme' },
  { name: 'claims', label: 'Claims', kind: 'pairs', placeholder: 'org: acme' },
  { name: 'host', label: 'Host', section: moreSection },
  { name: 'roles', label: 'Roles', placeholder: "the user's", section: moreSection },
  { name: 'namespace', label: 'Namespace', placeholder: "the user's", section: moreSection },
  { name: 'listener', label: 'Listener', section: moreSection },
  { name: 'model', label: 'Model', hint: 'For a call to an LLM API', section: moreSection },
]

/** @typedef {ExplainedQuota & {definition: Quota | null}} Row */

/** A user's own limit and a quota that is hidden from the token have no page. @param {ExplainedQuota} quota */
const hasPage = (quota) => quota.name !== '' && !quota.name.startsWith('user:')

/** @param {Record<string, string>} asked */
async function explain({ headers = '', claims = '', roles = '', ...plain }) {
  const question = { ...Object.fromEntries(Object.entries(plain).filter(([, value]) => value)), roles: splitList(roles), usage: true }
  /** @type {Answer<Explanation>} */
  const answer = await inquire('sys/quotas/explain', question, { headers: parsePairs('headers', headers), claims: parsePairs('claims', claims) })
  const rows = await Promise.all(answer.data.quotas.map(async (quota) => {
    /** @type {Answer<Quota> | null} */
    const found = quota.usage && hasPage(quota) ? await find(quotaPath(quota)) : null
    return { ...quota, definition: found?.data ?? null }
  }))
  return { ...answer, rows }
}

/** @param {Explanation} explanation @param {Row[]} rows */
function verdict({ status, refusal, rule }, rows) {
  const enforced = rows.filter((row) => row.applies && !row.definition?.shadow)
  const refusals = enforced.flatMap(({ usage, ...quota }) => {
    const state = usage?.blocked ? 'has blocked this caller' : quota.type === 'concurrency' ? 'is full' : 'is empty'
    return usage?.exhausted ? [notice('bad', h('strong', null, `The quota ${quota.name} ${state},`), ` so this request gets 429 ${waitOf(quota, usage)}.`)] : []
  })
  if (status > 0) return [refusals, notice('warn', h('strong', null, `Quotas aside, the answer is ${status}`), rule && `, from the rule ${rule}`, refusal && `: ${refusal}`, '.')]
  if (refusals.length > 0) return refusals
  if (enforced.some((row) => !row.usage)) return notice('accent', h('strong', null, 'No quota is known to refuse this request.'), ' The usage of some cannot be seen.')
  return notice('good', h('strong', null, 'This request would be admitted now.'))
}

/** @param {Awaited<ReturnType<typeof explain>>} answer */
function result({ data, warnings: lacks, rows }) {
  return [
    verdict(data, rows),
    warnings(lacks),
    h('p', null, !ownNamespace() && (data.route ? ['Route ', code(data.route), '. '] : 'No route matches. '), data.namespace ? ['Namespace ', code(data.namespace), '.'] : 'The root namespace.'),
    rows.length === 0 ? empty('No quota matches this request.') : table('Quotas', rows, (row) => `${row.type}/${row.name}`, [
      { title: 'Quota', cell: (row) => [hasPage(row) ? link(quotaLink(row), row.name) : row.name || h('em', null, 'hidden'), detail(row.type)] },
      { title: 'Result', cell: (row) => [row.applies ? badge('applies', 'accent') : badge('does not apply'), detail(row.reason)] },
      { title: 'Bucket key', cell: (row) => code(row.key) },
      { title: 'Use', cell: (row) => row.usage && bucketUse(row.definition, row.usage) },
      { title: 'Now', cell: (row) => row.usage && bucketState(row.definition ?? row, row.usage) },
    ]),
  ]
}

/** @param {{asked: Record<string, string>}} props */
function Result({ asked }) {
  return section('Result', null, loaded(useLive(() => explain(asked), asked), result))
}

/** @param {{query: URLSearchParams}} props */
function Question({ query }) {
  const fields = allFields.filter(({ name }) => name !== 'claims' || !ownNamespace())
  const [asked, setAsked] = useState(Object.fromEntries(fields.map(({ name }) => [name, query.get(name) ?? ''])))
  const { values, onChange, text } = useValues(asked)
  async function submit() {
    const next = Object.fromEntries(fields.map(({ name }) => [name, text(name)]))
    // This call is for its error, which the form shows beside the field.
    await explain(next)
    setAsked(next)
    // A header may hold a credential, which must stay out of the browser's history.
    setArguments({ ...next, headers: '' })
  }
  return h(Fragment, null,
    h(Heading, { title: 'Explain a request' }),
    h('p', { class: 'lead' }, 'See which quotas apply to a request, and whether one of them refuses it now. Nothing is charged.'),
    h('div', { class: 'card' }, h(Form, { fields, values, onChange, submit, button: 'Explain' })),
    asked.path && h(Result, { asked }))
}

/** A link or the Back button starts the form afresh. Its own changes to the address raise no event. @param {PageProps} props */
export function ExplainPage({ query }) {
  const [visit, setVisit] = useState(0)
  useLayoutEffect(() => {
    const onVisit = () => setVisit((before) => before + 1)
    addEventListener('hashchange', onVisit)
    return () => removeEventListener('hashchange', onVisit)
  }, [])
  return h(Question, { key: visit, query })
}
