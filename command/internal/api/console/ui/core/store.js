// State that several components share.

import { useLayoutEffect, useState } from './preact.js'

/** @template T */
export class Store {
  /** @type {Set<() => void>} */
  #listeners = new Set()

  /** @param {T} value */
  constructor(value) {
    this.value = value
  }

  /** @param {T} value */
  set(value) {
    this.value = value
    for (const listener of [...this.#listeners]) listener()
  }

  /** subscribe returns the function that ends the subscription. @param {() => void} listener */
  subscribe(listener) {
    this.#listeners.add(listener)
    return () => void this.#listeners.delete(listener)
  }
}

/** useStore returns a store's value, and renders the component again when that changes. @template T @param {Store<T>} store */
export function useStore(store) {
  const [, setSeen] = useState(store.value)
  useLayoutEffect(() => {
    setSeen(store.value)
    return store.subscribe(() => setSeen(store.value))
  }, [store])
  return store.value
}
