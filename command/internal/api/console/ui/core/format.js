// Formats numbers, durations and lists for people, and reads what they type.

/** @type {[string, number][]} */
const timeUnits = [['d', 86400], ['h', 3600], ['m', 60], ['s', 1]]

/** @param {number} number */
export const count = (number) => number.toLocaleString(undefined, { maximumFractionDigits: number < 10 ? 1 : 0 })

/** @param {number} number @param {string} noun */
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? '' : 's'}`

/** @param {number} number */
export function bytes(number) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, Math.abs(number))) / 10))
  return `${(number / 1024 ** power).toLocaleString(undefined, { maximumFractionDigits: 2 })} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]}`
}

/** amount shows money to a millionth, as it is counted. @param {number} number @param {string} [unit] A quota's count. */
export function amount(number, unit) {
  if (unit?.startsWith('bytes')) return bytes(number)
  return number.toLocaleString(undefined, unit === 'spend' ? { minimumFractionDigits: 2, maximumFractionDigits: 6 } : { maximumSignificantDigits: 15 })
}

/** exactDuration can be written back to the API. @param {number} seconds */
export function exactDuration(seconds) {
  const [unit, size] = timeUnits.find(([, size]) => seconds % size === 0) ?? ['s', 1]
  return `${seconds / size}${unit}`
}

/** @param {number} seconds */
export function roughDuration(seconds) {
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`
  const [unit, size] = timeUnits.find(([, size]) => seconds >= 2 * size) ?? ['s', 1]
  return `${Math.round(seconds / size)}\u00a0${unit === 'm' ? 'min' : unit}`
}

/** @param {string} time */
export const timeUntil = (time) => roughDuration(Math.max(0, (Date.parse(time) - Date.now()) / 1000))

/** @param {string} time */
export const dateTime = (time) => new Date(time).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'short' })

/** @param {string[]} names */
export const listOf = (names) => new Intl.ListFormat('en').format(names)

/** @param {string} text */
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1) + (/[.?]$/.test(text) ? '' : '.')

/** @param {string} text */
export const splitList = (text) => text.split(/[,\n]/).map((item) => item.trim()).filter(Boolean)

/** parsePairs reads lines such as "org: acme". @param {string} field For the error. @param {string} text @returns {Record<string, string[]>} */
export function parsePairs(field, text) {
  const pairs = new Map()
  for (const line of text.split('\n').map((line) => line.trim()).filter(Boolean)) {
    // A claim's name may hold colons, as cognito:groups and a URL do, so a colon with a space after it comes first.
    const match = /^(.+?)\s*:\s+(.*)$/.exec(line) ?? /^(.+?)\s*:(?!\/\/)\s*(.*)$/.exec(line)
    if (!match) throw new Error(`${field}: Write one "name: value" on each line.`)
    pairs.set(match[1], [...(pairs.get(match[1]) ?? []), match[2]])
  }
  return Object.fromEntries(pairs)
}
