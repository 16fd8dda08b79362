// Formats numbers and durations for people.

const units = [['d', 86400], ['h', 3600], ['m', 60], ['s', 1]]

export const count = (number) => number.toLocaleString(undefined, { maximumFractionDigits: number < 10 ? 1 : 0 })

// exactDuration can be written back to the API.
export function exactDuration(seconds) {
  const [unit, size] = units.find(([, size]) => seconds % size === 0) ?? ['s', 1]
  return `${seconds / size}${unit}`
}

export function roughDuration(seconds) {
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`
  const [unit, size] = units.find(([, size]) => seconds >= 2 * size) ?? ['s', 1]
  return `${Math.round(seconds / size)} ${unit === 'm' ? 'min' : unit}`
}

export function limitOf(quota) {
  if (quota.type === 'concurrency') return `${count(quota.max_concurrent)} at once`
  if (quota.type === 'lease-count') return `${count(quota.counter)} of ${count(quota.max_leases)} keys`
  const what = quota.count === 'requests' ? '' : ` ${quota.count.replace('_', ' ')}`
  return `${quota.rate.toLocaleString(undefined, { maximumSignificantDigits: 15 })}${what} per ${quota.period || exactDuration(quota.interval)}`
}
