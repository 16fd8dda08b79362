// Buttons that change something. One action runs at a time, and each ends in a message that says what was done.

import { asError, hasStatus } from '../core/api.js'
import { sentence } from '../core/format.js'
import { refreshPage } from '../core/live.js'
import { h, useState } from '../core/preact.js'
import { session } from '../core/session.js'
import { Store, useStore } from '../core/store.js'
import { ask, isRepeat } from './dialog.js'

// After an action the buttons stay locked until the page has been read again, within these bounds. Otherwise
// a second tap would hit the button that has taken the first one's place.
const minLockTime = 500
const maxLockTime = 2500
const successTime = 10_000

const locked = new Store(false)

/** @type {Store<{tone: Tone, lines: string[]} | null>} */
const message = new Store(null)
session.subscribe(() => message.set(null))

/** report shows what was done. A message with warnings stays until it is dismissed. @param {Outcome} lines */
export function report(lines) {
  message.set({ tone: lines.length > 1 ? 'warn' : 'good', lines })
  const own = message.value
  if (lines.length === 1) setTimeout(() => message.value === own && message.set(null), successTime)
}

/** @param {unknown} error */
function reportFailure(error) {
  const overtaken = 'Nothing was done, because someone else has changed or removed this. The page now shows how it is.'
  message.set({ tone: 'bad', lines: [hasStatus(error, 412) ? overtaken : asError(error).message] })
}

/** @param {number} time */
const pause = (time) => new Promise((resolve) => setTimeout(resolve, time))

/** @param {() => Promise<Outcome>} run */
async function runAlone(run) {
  locked.set(true)
  message.set(null)
  await run().then(report, reportFailure)
  await Promise.all([pause(minLockTime), Promise.race([refreshPage(), pause(maxLockTime)])])
  locked.set(false)
}

/**
 * @param {object} props
 * @param {string} props.label
 * @param {string} props.subject What the action is about, for a screen reader and for the question's title.
 * @param {() => Promise<Outcome>} props.run
 * @param {string | false} [props.question] Asked first.
 */
export function Action({ label, subject, run, question }) {
  const isLocked = useStore(locked)
  const [busy, setBusy] = useState(false)
  /** @param {MouseEvent} event */
  async function onClick(event) {
    if (locked.value || isRepeat(event)) return
    if (question && !(await ask(`${label} ${subject}?`, question, label))) return
    setBusy(true)
    await runAlone(run)
    setBusy(false)
  }
  return h('button', { type: 'button', class: question ? 'danger' : '', 'aria-label': `${label} ${subject}`, 'aria-disabled': isLocked, 'aria-busy': busy, onClick }, label)
}

/** opener is a button that opens a dialog. @param {string} label @param {string} subject @param {() => void} open */
export function opener(label, subject, open) {
  const onClick = (/** @type {MouseEvent} */ event) => isRepeat(event) || open()
  return h('button', { type: 'button', 'aria-label': `${label} ${subject}`.trim(), 'aria-haspopup': 'dialog', onClick }, label)
}

export function Message() {
  const shown = useStore(message)
  return h('div', { id: 'message', role: 'status' }, shown && h('div', { class: `notice ${shown.tone}` },
    h('div', null, shown.lines.map((line) => h('p', null, sentence(line)))),
    h('button', { type: 'button', onClick: () => message.set(null) }, 'Dismiss')))
}
