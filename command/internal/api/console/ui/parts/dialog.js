// The one modal dialog. It belongs to no row, so it stays open while the page updates.

import { address } from '../core/address.js'
import { h, useLayoutEffect, useRef } from '../core/preact.js'
import { session } from '../core/session.js'
import { Store, useStore } from '../core/store.js'

/** @type {Store<{title: string, content: Children, onClose?: () => void} | null>} */
const shown = new Store(null)

/** @param {string} title @param {Children} content @param {() => void} [onClose] */
export function openDialog(title, content, onClose) {
  shown.set({ title, content, onClose })
}

export function closeDialog() {
  const onClose = shown.value?.onClose
  shown.set(null)
  onClose?.()
}

address.subscribe(closeDialog)

/** isRepeat reports whether a click is the second of a double click, which may land on a button that has only just appeared. @param {MouseEvent} event */
export const isRepeat = (event) => event.detail > 1

export function cancelButton(label = 'Cancel') {
  return h('button', { type: 'button', onClick: (/** @type {MouseEvent} */ event) => isRepeat(event) || closeDialog() }, label)
}

/** ask resolves to whether the user agreed. @param {string} title @param {string} question @param {string} verb @returns {Promise<boolean>} */
export function ask(title, question, verb) {
  return new Promise((resolve) => {
    /** @param {MouseEvent} event */
    function agree(event) {
      if (isRepeat(event)) return
      resolve(true)
      closeDialog()
    }
    const buttons = h('div', { class: 'actions' }, cancelButton(), h('button', { type: 'button', class: 'primary danger', onClick: agree }, verb))
    openDialog(title, [h('p', null, question), buttons], () => resolve(false))
  })
}

export function Dialog() {
  const dialog = useStore(shown)
  const { current, ended } = useStore(session)
  const element = useRef(/** @type {HTMLDialogElement | null} */ (null))
  // While the user signs in again, the dialog is closed but keeps its input.
  const isOpen = dialog !== null && !ended
  useLayoutEffect(() => (isOpen ? element.current?.showModal() : element.current?.close()), [isOpen])
  useLayoutEffect(() => closeDialog, [current?.token.namespace])
  return h('dialog', { ref: element, 'aria-labelledby': 'dialog-title', onCancel: closeDialog },
    dialog && h('div', { key: dialog.title }, h('h2', { id: 'dialog-title' }, dialog.title), dialog.content))
}
