const UNITS = 'kmgtpe'

/** Reads a size as Kubo does: `10GB` is 10^10, `10GiB` is 10 × 2^30. Anything else gives `undefined`. */
export function parseBytes(text: string): number | undefined {
  const [, digits = 'NaN', unit, binary] = /^([\d.,]+)\s*(?:([kmgtpe])(i)?)?b?\s*$/i.exec(text) ?? []
  const amount = Number.parseFloat(digits.replaceAll(',', ''))
  if (Number.isNaN(amount) || digits.split('.').length > 2) return undefined
  const power = unit === undefined ? 0 : UNITS.indexOf(unit.toLowerCase()) + 1
  return Math.floor(amount * (binary ? 1024 : 1000) ** power)
}

/** `13452` gives `13 kB`, and `1500` gives `1.5 kB`. */
export function formatBytes(bytes: number): string {
  if (bytes === Infinity) return 'unlimited'
  let amount = bytes
  let power = 0
  for (; amount >= 999.5 && power < UNITS.length; power++) amount /= 1000
  const unit = power === 1 ? 'k' : (UNITS[power - 1]?.toUpperCase() ?? '')
  return `${amount.toFixed(power > 0 && amount < 9.95 ? 1 : 0)} ${unit}B`
}
