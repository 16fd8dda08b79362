// Finds a caller from what was typed in the header.

import { callerLink, linkTo } from '../core/address.js'
import { find, join, list, read } from '../core/api.js'
import { count } from '../core/format.js'
import { useLive } from '../core/live.js'
import { Fragment, h, useEffect } from '../core/preact.js'
import { ownNamespace } from '../core/session.js'
import { Heading, link, loaded, section } from '../parts/basics.js'
import { paged } from '../parts/paged.js'
import { table } from '../parts/table.js'
import { userTable } from './users.js'

/** @param {string} text */
const isAddress = (text) => /^\d+(\.\d+){3}$/.test(text) || (text.includes(':') && URL.canParse(`http://[${text}]`))

/** exactLink returns the page of the one caller that text names, or null. @param {string} text */
async function exactLink(text) {
  if (/^[^./:][^/:]*$/.test(text) && (await find(join('sys/users', text)))) return callerLink(text)
  if (ownNamespace()) return null
  if (isAddress(text)) return linkTo(['caller'], { address: text })
  return /^[^:]+:./.test(text) ? callerLink(text) : null
}

/** A provider's callers are not stored, so they are known only by their traffic. @param {string} text */
async function providersCallers(text) {
  /** @type {Answer<Top>} */
  const { data } = await read('sys/top', { by: 'user', window: '1h', limit: 1000 })
  return (data.rows ?? []).filter(({ name }) => name.includes(':') && name.toLowerCase().includes(text.toLowerCase())).slice(0, 50)
}

/** @param {TopRow[]} rows */
function providerSection(rows) {
  return rows.length > 0 && section('Callers of auth providers', null, table('Callers of auth providers', rows, (row) => row.name, [
    { title: 'Caller', cell: (row) => link(callerLink(row.name), row.name) },
    { title: 'Requests in the last hour', kind: 'number', cell: (row) => count(row.requests) },
  ]))
}

/** @param {PageProps} props */
export function SearchPage({ query }) {
  const text = query.get('text') ?? ''
  const exact = useLive(() => exactLink(text), text, { once: true })
  const others = useLive(() => providersCallers(text), text, { once: true })
  useEffect(() => void (exact.data && location.replace(exact.data)), [exact.data])
  return h(Fragment, null,
    h(Heading, { title: `Callers that match “${text}”` }),
    loaded(exact, (target) => !target && [
      paged({
        noun: 'users', subject: text, searchLabel: false, show: userTable,
        whenEmpty: 'No user has this in its name, namespace or roles. For the caller of an auth provider, type its whole name, such as corp:ann.',
        load: (page) => list('sys/users', { ...page, search: text }),
      }),
      loaded(others, providerSection),
    ]))
}
