// Builds elements. Strings only ever become text nodes, so a name is never markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith('on')) element.addEventListener(name.slice(2), value)
    else if (value !== false && value != null) element.setAttribute(name, value === true ? '' : value)
  }
  element.append(...children.flat(Infinity).filter((child) => child || child === 0))
  return element
}

export const h = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children)

export const svg = (tag, attributes = {}, ...children) => fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children)

// refresh replaces an element's content. The keyboard's focus stays on the control with the same data-key.
export function refresh(element, ...children) {
  const next = fill(document.createElement('div'), {}, children)
  if (next.innerHTML === element.innerHTML) return
  const focused = element.contains(document.activeElement) && document.activeElement.dataset.key
  const scrolled = [...element.querySelectorAll('.scroller')].map((scroller) => scroller.scrollLeft)
  element.replaceChildren(...next.childNodes)
  element.querySelectorAll('.scroller').forEach((scroller, i) => (scroller.scrollLeft = scrolled[i] ?? 0))
  if (focused) [...element.querySelectorAll('[data-key]')].find((control) => control.dataset.key === focused)?.focus({ preventScroll: true })
}

export const badge = (text, tone = '') => h('span', { class: `badge ${tone}` }, text)

export const empty = (...message) => h('p', { class: 'empty' }, message)

export const heading = (title, ...actions) => h('div', { class: 'heading' }, h('h1', {}, title), h('div', { class: 'actions' }, actions))

// table takes column titles, of which those that start with "#" hold numbers.
export function table(columns, rows) {
  const align = (i) => ({ class: columns[i].startsWith('#') && 'number' })
  return h('div', { class: 'scroller', tabindex: 0, 'data-key': columns.join() }, h('table', {},
    h('thead', {}, h('tr', {}, columns.map((title, i) => h('th', { scope: 'col', ...align(i) }, title.replace('#', ''))))),
    h('tbody', {}, rows.map((cells) => h('tr', {}, cells.map((cell, i) => h('td', align(i), cell)))))))
}

// showFailure reports an error at the top of the page, until the next action.
export function showFailure(error) {
  document.querySelector('main > .failure')?.remove()
  if (!error) return
  const notice = h('p', { class: 'failure notice', role: 'alert' }, error.message)
  document.querySelector('main').prepend(notice)
  notice.scrollIntoView({ block: 'nearest' })
}

// action is a button that calls the API. key names it among the page's controls.
export function action(label, key, run, question) {
  const onclick = async () => {
    if (question && !confirm(question)) return
    await run().then(() => showFailure(null), showFailure)
  }
  return h('button', { type: 'button', 'data-key': `${label} ${key}`, 'aria-label': `${label} ${key}`, class: question && 'danger', onclick }, label)
}

// pager shows a long list a page at a time, behind a filter. Its redraw shows the same page anew.
export function pager({ items, noun, textOf, render, whenEmpty, pageSize = 50 }) {
  let page = 0
  let matching = items
  const body = h('div')
  const footer = h('div', { class: 'pager' })
  const filter = h('input', { type: 'search', placeholder: `Filter ${noun}`, 'aria-label': `Filter ${noun}`, oninput: () => show(items, 0) })
  const shown = () => matching.slice(page * pageSize, (page + 1) * pageSize)

  function redraw() {
    const last = Math.min(matching.length, (page + 1) * pageSize)
    const turn = (label, to, possible) =>
      h('button', { type: 'button', 'data-key': label, 'aria-disabled': String(!possible), onclick: () => possible && show(items, to) }, label)
    filter.hidden = items.length === 0
    refresh(body, matching.length ? render(shown()) : items.length ? empty(`No ${noun} match the filter.`) : whenEmpty())
    refresh(footer, matching.length > pageSize && [
      h('span', { role: 'status' }, `${(page * pageSize + 1).toLocaleString()} to ${last.toLocaleString()} of ${matching.length.toLocaleString()}`),
      turn('Previous', page - 1, page > 0), turn('Next', page + 1, last < matching.length),
    ])
  }

  function show(all, wanted = page) {
    const text = filter.value.trim().toLowerCase()
    items = all
    matching = text ? items.filter((item) => textOf(item).toLowerCase().includes(text)) : items
    page = Math.max(0, Math.min(wanted, Math.ceil(matching.length / pageSize) - 1))
    redraw()
  }

  show(items)
  return { element: h('div', {}, filter, body, footer), redraw, show, shown }
}
