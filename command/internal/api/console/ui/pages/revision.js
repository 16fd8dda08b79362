// What one revision changed, and its rollback.

import { go, linkTo } from '../core/address.js'
import { hasStatus, join, read, write } from '../core/api.js'
import { count, dateTime, plural } from '../core/format.js'
import { useLive } from '../core/live.js'
import { Fragment, h, useState } from '../core/preact.js'
import { may } from '../core/session.js'
import { opener } from '../parts/action.js'
import { detail, empty, facts, Heading, link, loaded, notice, warnings } from '../parts/basics.js'
import { cancelButton, openDialog } from '../parts/dialog.js'
import { finishDialog, Form, useValues } from '../parts/form.js'
import { paged } from '../parts/paged.js'
import { changeTitle } from './history.js'

const maxPreviewed = 100

/** @param {string} line */
const diffLine = (line) => h(line.startsWith('+') ? 'ins' : line.startsWith('-') ? 'del' : 'span', null, `${line}\n`)

/** @param {Change[]} changes */
function differences(changes) {
  return changes.map((change) => h('div', { key: `${change.kind} ${change.name}`, class: 'card change' },
    h('p', null, changeTitle(change)), change.diff && h('pre', null, change.diff.trimEnd().split('\n').map(diffLine))))
}

/** @param {string} number @param {JsonObject} body @returns {Promise<Answer<Rollback>>} */
const rollBack = (number, body) => write(`${join('sys/history', number)}/rollback`, { body })

/** plan tries the rollback out. It needs force if later revisions have changed the same objects. @param {string} number */
async function plan(number) {
  try {
    return { force: false, ...(await rollBack(number, { dry_run: true })) }
  } catch (error) {
    if (!hasStatus(error, 409)) throw error
    return { force: true, ...(await rollBack(number, { dry_run: true, force: true })) }
  }
}

/** @typedef {Awaited<ReturnType<typeof plan>>} Plan */

/** @param {{number: string, first: Plan}} props */
function RollbackForm({ number, first }) {
  const [shown, setShown] = useState(first)
  const { values, onChange, text } = useValues({})
  const { changes, object_count: total } = shown.data

  async function submit() {
    const latest = await plan(number)
    if (JSON.stringify(latest) !== JSON.stringify(shown)) {
      setShown(latest)
      throw new Error('Nothing was done, because someone has changed these objects meanwhile. The difference above is now up to date.')
    }
    const done = await rollBack(number, { force: shown.force, message: text('message') })
    finishDialog([`Rolled back revision ${number}`, ...done.warnings])
    go('#/history')
  }

  if (total === 0) return h('div', null, empty('A rollback would change nothing.'), h('div', { class: 'actions' }, cancelButton('Close')))
  const fields = [{ name: 'message', label: 'Message', hint: 'Why, for the history' }]
  return h('div', null,
    shown.force && notice('bad', h('strong', null, 'Later revisions changed the same objects.'), ' The rollback overwrites those changes too.'),
    warnings(shown.warnings),
    h('p', null, `The rollback changes ${plural(total, 'object')}, as a new revision:`),
    differences(changes.slice(0, maxPreviewed)),
    total > maxPreviewed && h('p', null, detail(`and ${count(total - maxPreviewed)} more`)),
    h(Form, { fields, values, onChange, submit, button: shown.force ? 'Overwrite and roll back' : 'Roll back', cancel: cancelButton() }))
}

/** @param {{number: string}} props */
function RollbackDialog({ number }) {
  const live = useLive(() => plan(number), number, { once: true })
  return h(Fragment, null, loaded(live, (first) => h(RollbackForm, { number, first })), !live.data && h('div', { class: 'actions' }, cancelButton()))
}

/** @param {string} number @param {Query} query @returns {Promise<Answer<Revision>>} */
const readRevision = (number, query) => read(join('sys/history', number), query)

/** @param {PageProps} props */
export function RevisionPage({ parts: [number = ''] }) {
  const head = useLive(() => readRevision(number, { limit: 1 }), number, { once: true })
  /** @param {PageQuery} page */
  async function load({ after, limit }) {
    const { data } = await readRevision(number, { after, limit })
    return { items: data.objects, next: data.next?.toString() }
  }
  return h(Fragment, null,
    h(Heading, { title: `Revision ${number}` },
      head.data && may('rollBackRevision') && opener('Roll back', `revision ${number}`, () => openDialog(`Roll back revision ${number}`, h(RollbackDialog, { number })))),
    loaded(head, ({ data }) => [
      facts([
        ['Time', dateTime(data.time)], ['Author', data.author], ['Node', data.node], ['Objects', count(data.object_count)], ['Message', data.message],
        ['Rolls back', data.undoes && link(linkTo(['revision', String(data.undoes)]), `Revision ${data.undoes}`)],
      ]),
      paged({ noun: 'objects', limit: 20, searchLabel: false, whenEmpty: 'The objects of this revision are no longer kept.', load, show: differences }),
    ]))
}
