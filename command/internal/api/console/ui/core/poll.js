// Repeats a task while the tab is visible.

const maxPause = 15_000

export class Poll {
  #run = 0
  #timer = 0
  #stopped = false

  /**
   * A task must drop its result if isCurrent is false, since a later run has started or the poll has stopped.
   * @param {(isCurrent: () => boolean) => Promise<void>} task It must not throw.
   * @param {(elapsed: number) => number} pauseAfter Takes and returns milliseconds.
   */
  constructor(task, pauseAfter) {
    this.task = task
    this.pauseAfter = pauseAfter
  }

  /** now runs the task at once, in place of any run that is under way. */
  async now() {
    if (this.#stopped) return
    clearTimeout(this.#timer)
    const run = ++this.#run
    const isCurrent = () => run === this.#run && !this.#stopped
    const started = performance.now()
    await this.task(isCurrent)
    if (isCurrent()) this.#schedule(Math.min(maxPause, this.pauseAfter(performance.now() - started)))
  }

  /** @param {number} pause */
  #schedule(pause) {
    this.#timer = setTimeout(() => (document.hidden ? this.#schedule(pause) : this.now()), pause)
  }

  stop() {
    this.#stopped = true
    clearTimeout(this.#timer)
  }
}
