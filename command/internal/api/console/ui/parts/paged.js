// A list that the server searches and pages. The search and the page are kept in the address.

import { address, setArguments } from '../core/address.js'
import { useLive } from '../core/live.js'
import { h, useEffect, useState } from '../core/preact.js'
import { useStore } from '../core/store.js'
import { empty, loaded, warnings } from './basics.js'

const typingPause = 200

/** useSettled returns text once it has stopped changing. @param {string} text */
function useSettled(text) {
  const [settled, setSettled] = useState(text)
  useEffect(() => {
    const timer = setTimeout(() => setSettled(text), typingPause)
    return () => clearTimeout(timer)
  }, [text])
  return settled
}

/**
 * @template T
 * @typedef {object} PagedProps
 * @property {string} noun In the plural.
 * @property {(query: PageQuery) => Promise<Page<T>>} load
 * @property {(items: T[]) => Children} show
 * @property {string} whenEmpty
 * @property {string} [prefix] Sets the list's arguments apart from those of another list on the page.
 * @property {unknown} [subject] What else load depends on.
 * @property {string | false} [searchLabel] False for a list with no search.
 * @property {Children} [tools]
 * @property {number} [limit]
 */

/** @template T @param {PagedProps<T>} props */
function Paged({ noun, load, show, whenEmpty, prefix = '', subject, searchLabel = `Search ${noun}`, tools, limit = 50 }) {
  const { query } = useStore(address)
  const typed = query.get(`${prefix}search`) ?? ''
  // The cursor of each page so far, so that Previous works after a reload too.
  const cursors = query.getAll(`${prefix}after`)
  const search = useSettled(typed).trim()
  const after = cursors.at(-1) ?? ''
  const live = useLive(() => load({ search, after, limit }), [search, after, subject])
  const next = live.data?.next

  /** @param {string} label @param {string[] | false} to */
  const turn = (label, to) =>
    h('button', { type: 'button', 'aria-label': `${label} ${noun}`, 'aria-disabled': !to, onClick: () => to && setArguments({ [`${prefix}after`]: to }) }, label)
  /** @param {{currentTarget: HTMLInputElement}} event */
  const onInput = (event) => setArguments({ [`${prefix}search`]: event.currentTarget.value, [`${prefix}after`]: [] })
  const nothing = search ? `No ${noun} match “${search}”.` : after ? `There are no more ${noun}.` : whenEmpty
  return h('div', null,
    h('div', { class: 'tools' }, searchLabel && h('input', { type: 'search', placeholder: searchLabel, 'aria-label': searchLabel, value: typed, onInput }), tools),
    loaded(live, (page) => [warnings(page.warnings ?? []), page.items.length > 0 ? show(page.items) : empty(nothing)]),
    (next || after) && h('div', { class: 'pager' },
      h('span', { role: 'status' }, `Page ${cursors.length + 1}`),
      turn('Previous', cursors.length > 0 && cursors.slice(0, -1)), turn('Next', next ? [...cursors, next] : false)))
}

/** @template T @param {PagedProps<T>} props */
export const paged = (props) => h(/** @type {typeof Paged<T>} */ (Paged), props)
