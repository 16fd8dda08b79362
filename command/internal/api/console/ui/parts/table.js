// A table whose rows update in place. On a phone each row is a card.

import { h, useRef } from '../core/preact.js'

// After the pointer moves over a table, its rows keep their places this long.
const aimTime = 3000

/** @param {HTMLElement | null} table @param {number} pointedAt */
function isInUse(table, pointedAt) {
  const selection = getSelection()
  const hasSelection = selection?.type === 'Range' && table?.contains(selection.anchorNode)
  return Date.now() - pointedAt < aimTime || hasSelection || Boolean(table?.querySelector(':focus-visible'))
}

/** @template T @param {{label: string, columns: (Column<T> | false)[], rows: T[], keyOf: (row: T) => string}} props */
function Table({ label, columns, rows, keyOf }) {
  const element = useRef(/** @type {HTMLTableElement | null} */ (null))
  const pointedAt = useRef(0)
  const places = useRef(/** @type {Map<string, number>} */ (new Map()))

  // A key may repeat, as when a name reads like an address.
  const seen = new Map()
  const keyed = rows.map((row) => {
    const name = keyOf(row)
    seen.set(name, (seen.get(name) ?? 0) + 1)
    return { row, key: `${seen.get(name)} ${name}` }
  })
  // A ranking must not move a row away from a click, a selection or the keyboard's focus.
  if (isInUse(element.current, pointedAt.current)) {
    const last = places.current.size
    keyed.sort((a, b) => (places.current.get(a.key) ?? last) - (places.current.get(b.key) ?? last))
  }
  places.current = new Map(keyed.map(({ key }, i) => [key, i]))

  const shown = columns.filter((column) => column !== false)
  const head = shown.map(({ title, kind }) => h('th', { scope: 'col', class: kind }, h('span', null, title)))
  return h('table', { ref: element, 'aria-label': label, onPointerMove: () => (pointedAt.current = Date.now()) },
    h('thead', null, h('tr', null, head)),
    h('tbody', null, keyed.map(({ row, key }) =>
      h('tr', { key }, shown.map(({ title, kind, cell }) => h('td', { class: kind, 'data-label': title }, h('div', null, cell(row))))))))
}

/** A column that is false is left out. @template T @param {string} label @param {T[]} rows @param {(row: T) => string} keyOf @param {(Column<T> | false)[]} columns */
export const table = (label, rows, keyOf, columns) => h(/** @type {typeof Table<T>} */ (Table), { label, rows, keyOf, columns })
