// The admin API, as any client calls it.

import { Store } from './store.js'

/** The admin token lives only as long as the tab. */
export const secret = new Store(sessionStorage.getItem('token') ?? '')
secret.subscribe(() => (secret.value ? sessionStorage.setItem('token', secret.value) : sessionStorage.removeItem('token')))

/** denials counts the answers of 403, each of which may mean that the token is no longer valid. */
export const denials = new Store(0)

const readTimeout = 10_000
const writeTimeout = 30_000
const downloadTimeout = 600_000

// A browser opens six connections to a host. Two stay free, so that slow reads delay no write and no health check.
const maxReads = 4

export class APIError extends Error {
  /** @param {number} status 0 if the node did not answer. @param {string[]} messages */
  constructor(status, messages) {
    super(messages.join(': ') || (status === 404 ? 'This does not exist, or has been deleted.' : `The node answered ${status}.`))
    this.status = status
  }
}

/** @param {unknown} error @param {number} status */
export const hasStatus = (error, status) => error instanceof APIError && error.status === status

/** @param {unknown} error */
export const asError = (error) => (error instanceof Error ? error : new Error(String(error)))

/** @param {Query} query Empty values are left out. */
export function encodeQuery(query) {
  const pairs = Object.entries(query).flatMap(([name, value]) => [value ?? []].flat().map((item) => [name, String(item)]))
  return new URLSearchParams(pairs.filter(([, value]) => value !== '')).toString()
}

/** join adds a name to a path. @param {string} path @param {string} name */
export function join(path, name) {
  // A browser resolves these, however they are escaped, and the call would then be about another object.
  if (['', '.', '..'].includes(name)) throw new Error(`A browser cannot send the name "${name}". Use the command line.`)
  return `${path}/${encodeURIComponent(name)}`
}

/** @typedef {{method?: string, query?: Query, body?: JsonObject, headers?: Record<string, string>, timeout?: number}} Request */

/** @param {string} path @param {Request} request */
async function fetchWhole(path, { method = 'GET', query = {}, body, headers, timeout = readTimeout }) {
  let response, content
  try {
    response = await fetch(`../v1/${path}${path.includes('?') ? '&' : '?'}${encodeQuery(query)}`, {
      method,
      headers: { 'X-Vault-Token': secret.value, 'Content-Type': 'application/json', ...headers },
      body: body && JSON.stringify(body),
      cache: 'no-store',
      signal: AbortSignal.timeout(timeout),
    })
    content = await response.blob()
  } catch {
    throw new APIError(0, ['This node does not answer.'])
  }
  if (response.ok) return { headers: response.headers, content }
  if (response.status === 403 && !headers?.['X-Vault-Token']) denials.set(denials.value + 1)
  throw new APIError(response.status, await content.text().then((text) => JSON.parse(text).errors ?? []).catch(() => []))
}

/** send takes an answer with no envelope as its own data. @template T @param {string} path @param {Request} request @returns {Promise<Answer<T>>} */
export async function send(path, request) {
  const { headers, content } = await fetchWhole(path, request)
  const answer = JSON.parse((await content.text()) || '{}')
  // A proxy that compresses marks the ETag as weak. It still names the same version.
  return { data: answer.data ?? answer, warnings: answer.warnings ?? [], etag: headers.get('ETag')?.replace(/^W\//, '') ?? '*' }
}

/** @type {(() => void)[]} */
const waitingReads = []
let runningReads = 0

/** @template T @param {() => Promise<T>} call */
async function inTurn(call) {
  if (runningReads < maxReads) runningReads++
  else await new Promise((resolve) => waitingReads.push(() => resolve(undefined)))
  try {
    return await call()
  } finally {
    const next = waitingReads.shift()
    if (next) next()
    else runningReads--
  }
}

/** read takes the node's own copy, so it works with no quorum. @template T @param {string} path @param {Query} query @returns {Promise<Answer<T>>} */
export const read = (path, query = {}) => inTurn(() => send(path, { query: { stale: true, ...query } }))

/** @param {unknown} error */
const nullIfMissing = (error) => (hasStatus(error, 404) ? null : Promise.reject(error))

/** find is read for something that may not exist. @template T @param {string} path @param {Query} query @returns {Promise<Answer<T> | null>} */
export const find = (path, query = {}) => /** @type {Promise<Answer<T>>} */ (read(path, query)).catch(nullIfMissing)

/**
 * inquire calls a route that takes its question as a query or as a body. Only a body can hold maps, and it needs a quorum.
 * @template T @param {string} path @param {Query} query @param {Record<string, Record<string, string[]>>} maps @returns {Promise<Answer<T>>}
 */
export function inquire(path, query, maps) {
  if (Object.values(maps).every((map) => Object.keys(map).length === 0)) return read(path, query)
  return inTurn(() => send(path, { method: 'POST', body: { ...query, ...maps } }))
}

/** list returns one page of a collection. @template T @param {string} path @param {PageQuery} page @param {Query} query @returns {Promise<Page<T>>} */
export async function list(path, page, query = { detailed: true }) {
  /** @type {Answer<{keys: string[], key_info: Record<string, T>}> | null} */
  const found = await find(path, { list: true, ...query, ...page, limit: page.limit + 1 })
  if (!found) return { items: [] }
  const { keys, key_info: objects } = found.data
  return { items: keys.slice(0, page.limit).map((key) => objects[key]), next: keys.length > page.limit ? keys[page.limit - 1] : undefined }
}

/** write makes a change that has no version to compare. @template T @param {string} path @param {Request} request @returns {Promise<Answer<T>>} */
export async function write(path, request) {
  try {
    return await send(path, { method: 'POST', timeout: writeTimeout, ...request })
  } catch (error) {
    throw hasStatus(error, 0) ? new APIError(0, ['This node did not answer, so the change may or may not have been made. Check before you try again.']) : error
  }
}

/**
 * change makes a write if the object still has the ETag that the user saw, and returns the warnings. With "*" any version
 * will do, and with null the object must not exist.
 * @param {string} method @param {string} path @param {string | null} etag @param {JsonObject} [body]
 */
export async function change(method, path, etag, body) {
  return (await write(path, { method, body, headers: etag === null ? { 'If-None-Match': '*' } : { 'If-Match': etag } })).warnings
}

/** download saves an answer as a file once all of it has come, and returns the warnings. @param {string} path @param {Query} query @param {string} name */
export async function download(path, query, name) {
  const { headers, content } = await fetchWhole(path, { query, timeout: downloadTimeout })
  const link = document.createElement('a')
  link.href = URL.createObjectURL(content)
  link.download = name
  link.click()
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000)
  return [headers.get('X-Authd-Warning') ?? []].flat()
}

/** @param {number} bytes */
export const randomID = (bytes) => Array.from(crypto.getRandomValues(new Uint8Array(bytes)), (byte) => byte.toString(16).padStart(2, '0')).join('')
