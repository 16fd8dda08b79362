// The address after "#" names the page, and holds its filters, so that a reload and the Back button keep them.

import { encodeQuery } from './api.js'
import { Store } from './store.js'

/** @param {string} text */
function decode(text) {
  try {
    return decodeURIComponent(text)
  } catch {
    return text
  }
}

function parse() {
  const [path, query] = location.hash.split('?')
  const [, page = '', ...parts] = path.split('/').map(decode)
  return { path, page, parts, query: new URLSearchParams(query) }
}

export const address = new Store(parse())
addEventListener('hashchange', () => address.set(parse()))

/** @param {string[]} parts @param {Query} query */
export function linkTo(parts, query = {}) {
  const text = encodeQuery(query)
  return `#/${parts.map(encodeURIComponent).join('/')}${text && `?${text}`}`
}

/** @param {string} link */
export function go(link) {
  location.hash = link
}

/** linkWith returns the present address with some arguments changed. @param {Query} changes */
export function linkWith(changes) {
  const { page, parts, query } = address.value
  return linkTo([page, ...parts], { ...Object.fromEntries([...query.keys()].map((name) => [name, query.getAll(name)])), ...changes })
}

/** setArguments adds no step to the browser's history. @param {Query} changes */
export function setArguments(changes) {
  history.replaceState(null, '', linkWith(changes))
  address.set(parse())
}

/** @param {QuotaName} quota */
export const quotaLink = (quota, page = 'quota') => linkTo([page, quota.type, quota.name])

/** @param {string} user */
export const callerLink = (user) => linkTo(['caller'], { user })
