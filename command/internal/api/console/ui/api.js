// The admin API, as any client calls it. The token lives only as long as the tab.

export const session = {
  get token() { return sessionStorage.getItem('token') },
  open(token) { sessionStorage.setItem('token', token) },
  close() { sessionStorage.removeItem('token') },
}

export class APIError extends Error {
  constructor(status, messages) {
    super(messages[0] ?? (status === 404 ? 'There is no such object.' : `The node answered ${status}.`))
    this.status = status
  }
}

const callTimeout = 30_000

// send returns the whole answer.
async function send(method, path, body, token = session.token) {
  let response
  try {
    response = await fetch(`../v1/${path}`, {
      method,
      headers: { 'X-Vault-Token': token, 'Content-Type': 'application/json' },
      body: body && JSON.stringify(body),
      signal: AbortSignal.timeout(callTimeout),
    })
  } catch {
    throw new APIError(0, ['This node does not answer.'])
  }
  const answer = await response.json().catch(() => ({}))
  if (!response.ok) throw new APIError(response.status, answer.errors ?? [])
  return answer
}

// call returns the answer's data, or null if it has none.
export const call = async (...request) => (await send(...request)).data ?? null

// describeAPI returns the node's OpenAPI description.
export const describeAPI = () => send('GET', 'sys/internal/specs/openapi')

// read takes the node's own copy, so that the console still works with no quorum.
export const read = (path) => call('GET', `${path}${path.includes('?') ? '&' : '?'}stale=true`)

// find is read for something that may not exist.
export const find = (path) => read(path).catch((error) => (error.status === 404 ? null : Promise.reject(error)))

// list returns the objects of a collection, each with the key that it is listed under.
export async function list(path, query = 'detailed=true') {
  const found = await find(`${path}?list=true&${query}`)
  return (found?.keys ?? []).map((key) => ({ ...found.key_info[key], key }))
}

export const objectPath = (collection, name) => `${collection}/${encodeURIComponent(name)}`
