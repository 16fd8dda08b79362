// Keeps what a page shows up to date. Every read of a page goes through useLive.

import { asError, hasStatus, secret } from './api.js'
import { ownNode } from './cluster.js'
import { Poll } from './poll.js'
import { useLayoutEffect, useRef, useState } from './preact.js'

/** @type {Set<Poll>} */
const polls = new Set()

/** refreshPage reads everything on the page again. A read that began earlier is dropped, since it may be from before a write. */
export const refreshPage = () => Promise.all([...polls].map((poll) => poll.now()))

let wasLost = false
ownNode.subscribe(() => {
  if (wasLost && !ownNode.value.lostAt) refreshPage()
  wasLost = Boolean(ownNode.value.lostAt)
})
secret.subscribe(refreshPage)
document.addEventListener('visibilitychange', () => document.hidden || refreshPage())

/** A read that is slow, as for a quota with millions of buckets, is repeated less often. @param {number} elapsed */
const pauseAfter = (elapsed) => Math.max(2000, 2 * elapsed)

/**
 * useLive calls load every two seconds, and starts afresh when subject changes. After a failure it keeps the last data,
 * unless the object is gone. With once, it stops after the first success.
 * @template T @param {() => Promise<T>} load @param {unknown} subject @returns {Live<T>}
 */
export function useLive(load, subject, { once = false } = {}) {
  const key = JSON.stringify(subject)
  const [state, setState] = useState(/** @type {Live<T> & {key?: string}} */ ({}))
  const latest = useRef(load)
  latest.current = load
  useLayoutEffect(() => {
    const poll = new Poll(async (isCurrent) => {
      if (!secret.value || ownNode.value.lostAt) return
      try {
        const data = await latest.current()
        if (!isCurrent()) return
        setState({ key, data })
        if (once) poll.stop()
      } catch (error) {
        if (!isCurrent()) return
        setState((before) => ({ key, error: asError(error), data: before.key === key && !hasStatus(error, 404) ? before.data : undefined }))
      }
    }, pauseAfter)
    polls.add(poll)
    poll.now()
    return () => {
      poll.stop()
      polls.delete(poll)
    }
  }, [key])
  return state.key === key ? state : {}
}
