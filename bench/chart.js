// Draws the README's chart from the file that `npm run bench -- --json FILE` has written, as SVG on standard output.
import { readFileSync } from 'node:fs'
import { median } from './report.js'

const PANELS = ['pack-putMany', 'pack-putMany-million', 'pack-getMany']
const [WIDTH, LABEL_WIDTH, BAR_WIDTH, ROW, MARGIN] = [680, 130, 440, 22, 16]

const escaped = (text) => text.replaceAll('&', '&amp;').replaceAll('<', '&lt;')
const text = (x, y, content, more = '') => `<text x="${x}" y="${y}"${more}>${escaped(content)}</text>`

/** The rows of one case, each a function of its height on the page. */
function rowsOf({ title, samples }) {
  const rates = Object.entries(samples)
    .filter(([name]) => !name.startsWith('bare'))
    .map(([name, taken]) => ({ name, rate: median(taken.map(({ count, seconds }) => count / seconds)) }))
    .sort((a, b) => b.rate - a.rate)
  const bar = ({ name, rate }) => {
    const width = Math.round((BAR_WIDTH * rate) / rates[0].rate)
    const isOurs = name === 'pack'
    return (y) =>
      text(LABEL_WIDTH - 8, y, isOurs ? 'Stowage, packed' : name, ' text-anchor="end"') +
      `<rect x="${LABEL_WIDTH}" y="${y - 13}" width="${width}" height="17" fill="${isOurs ? '#0b69c7' : '#aab2bb'}"/>` +
      text(LABEL_WIDTH + width + 6, y, rate.toLocaleString('en-US', { maximumSignificantDigits: 3 }))
  }
  return [
    (y) => text(MARGIN, y, `${title}: blocks a second`, ' font-weight="bold"'),
    ...rates.map(bar),
    () => '',
  ]
}

const [file] = process.argv.slice(2)
const results = file === undefined ? {} : JSON.parse(readFileSync(file, 'utf8'))
if (!PANELS.every((name) => name in results)) {
  console.error(`Usage: node bench/chart.js FILE, after npm run bench -- --json FILE ${PANELS.join(' ')}`)
  process.exit(2)
}
const rows = PANELS.flatMap((name) => rowsOf(results[name]))
const height = MARGIN + ROW * rows.length
console.log(
  [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" font-family="sans-serif" font-size="13" fill="#1f2328">`,
    '<title>The packed store beside other block stores</title>',
    '<rect width="100%" height="100%" fill="#fff"/>',
    ...rows.map((row, at) => row(MARGIN + 12 + ROW * at)).filter(Boolean),
    '</svg>',
  ].join('\n'),
)
