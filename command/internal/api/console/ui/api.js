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

// send returns the whole answer, and its ETag.
async function send(method, path, body, token = session.token, headers = {}) {
  let response
  try {
    response = await fetch(`../v1/${path}`, {
      method,
      headers: { 'X-Vault-Token': token, 'Content-Type': 'application/json', ...headers },
      body: body && JSON.stringify(body),
      signal: AbortSignal.timeout(callTimeout),
    })
  } catch {
    throw new APIError(0, ['This node does not answer.'])
  }
  const answer = await response.json().catch(() => ({}))
  if (!response.ok) throw new APIError(response.status, answer.errors ?? [])
  // A proxy that compresses marks the ETag as weak. It still names the same version.
  return { answer, etag: response.headers.get('ETag')?.replace(/^W\//, '') }
}

// call returns the answer's data, or null if it has none.
export const call = async (...request) => (await send(...request)).answer.data ?? null

// change makes a write, if the object still has the ETag that the user saw. With null, the object must not exist.
export const change = (method, path, etag, body) => send(method, path, body, session.token, etag === null ? { 'If-None-Match': '*' } : { 'If-Match': etag })

// wasOvertaken reports whether a change failed because someone else's came first.
export const wasOvertaken = (error) => error.status === 412

// describeAPI returns the node's OpenAPI description.
export const describeAPI = async () => (await send('GET', 'sys/internal/specs/openapi')).answer

// readVersion takes the node's own copy, so that the console still works with no quorum.
export async function readVersion(path) {
  const { answer, etag } = await send('GET', `${path}${path.includes('?') ? '&' : '?'}stale=true`)
  return { data: answer.data, etag }
}

export const read = async (path) => (await readVersion(path)).data

const nullIfMissing = (error) => (error.status === 404 ? null : Promise.reject(error))

// findLatest asks the leader, so it sees the write that overtook a change. It returns null if the object is gone.
export const findLatest = (path) => send('GET', path).then(({ answer, etag }) => ({ data: answer.data, etag }), nullIfMissing)

// find is read for something that may not exist.
const find = (path) => read(path).catch(nullIfMissing)

// list returns the objects of a collection, each with the key that it is listed under.
export async function list(path, query = 'detailed=true') {
  const found = await find(`${path}?list=true&${query}`)
  return (found?.keys ?? []).map((key) => ({ ...found.key_info[key], key }))
}

export const objectPath = (collection, name) => `${collection}/${encodeURIComponent(name)}`
