const TEXT = 'text/plain; charset=utf-8'
const BINARY = 'application/octet-stream'
/** Without a charset, so that the page's own counts. */
export const HTML = 'text/html'

/** How many of a file's first bytes tell its type. */
export const SNIFFED_BYTES = 3072

const EXTENSIONS: Record<string, string> = {
  [HTML]: 'html htm shtml',
  [TEXT]: 'txt text',
  [BINARY]: 'bin',
  'text/calendar; charset=utf-8': 'ics',
  'text/css; charset=utf-8': 'css',
  'text/csv; charset=utf-8': 'csv',
  'text/javascript; charset=utf-8': 'js mjs cjs',
  'text/markdown; charset=utf-8': 'md markdown',
  'text/vtt; charset=utf-8': 'vtt',
  'text/xml; charset=utf-8': 'xml xsl',
  'application/atom+xml': 'atom',
  'application/dash+xml': 'mpd',
  'application/epub+zip': 'epub',
  'application/gzip': 'gz',
  'application/json': 'json map',
  'application/ld+json': 'jsonld',
  'application/manifest+json': 'webmanifest',
  'application/msword': 'doc',
  'application/pdf': 'pdf',
  'application/rss+xml': 'rss',
  'application/rtf': 'rtf',
  'application/vnd.android.package-archive': 'apk',
  'application/vnd.apple.mpegurl': 'm3u8',
  'application/vnd.ipld.car': 'car',
  'application/vnd.ms-excel': 'xls',
  'application/vnd.ms-powerpoint': 'ppt',
  'application/vnd.oasis.opendocument.spreadsheet': 'ods',
  'application/vnd.oasis.opendocument.text': 'odt',
  'application/vnd.openxmlformats-officedocument.presentationml.presentation': 'pptx',
  'application/vnd.openxmlformats-officedocument.spreadsheetml.sheet': 'xlsx',
  'application/vnd.openxmlformats-officedocument.wordprocessingml.document': 'docx',
  'application/wasm': 'wasm',
  'application/x-tar': 'tar',
  'application/xhtml+xml': 'xhtml',
  'application/zip': 'zip',
  'audio/aac': 'aac',
  'audio/flac': 'flac',
  'audio/mp4': 'm4a',
  'audio/mpeg': 'mp3',
  'audio/ogg': 'ogg oga opus',
  'audio/wav': 'wav',
  'font/otf': 'otf',
  'font/ttf': 'ttf',
  'font/woff': 'woff',
  'font/woff2': 'woff2',
  'image/apng': 'apng',
  'image/avif': 'avif',
  'image/bmp': 'bmp',
  'image/gif': 'gif',
  'image/jpeg': 'jpg jpeg jfif',
  'image/jxl': 'jxl',
  'image/png': 'png',
  'image/svg+xml': 'svg',
  'image/tiff': 'tif tiff',
  'image/vnd.microsoft.icon': 'ico',
  'image/webp': 'webp',
  'model/gltf+json': 'gltf',
  'model/gltf-binary': 'glb',
  'video/mp4': 'mp4 m4v',
  'video/ogg': 'ogv',
  'video/quicktime': 'mov',
  'video/webm': 'webm',
  'video/x-matroska': 'mkv',
}

const BY_EXTENSION = /* @__PURE__ */ new Map(
  /* @__PURE__ */ Object.entries(EXTENSIONS).flatMap(([type, list]) =>
    list.split(' ').map((extension) => [extension, type]),
  ),
)

/** For text that has one character for each byte. The first that matches counts. */
const SIGNATURES: Array<[RegExp, string]> = [
  [/^\x89PNG\r\n/, 'image/png'],
  [/^\xff\xd8\xff/, 'image/jpeg'],
  [/^GIF8[79]a/, 'image/gif'],
  [/^RIFF.{4}WEBP/s, 'image/webp'],
  [/^RIFF.{4}WAVE/s, 'audio/wav'],
  [/^(II\*\0|MM\0\*)/, 'image/tiff'],
  [/^.{4}ftypavi[fs]/s, 'image/avif'],
  [/^.{4}ftyphei[cx]/s, 'image/heic'],
  [/^.{4}ftypM4A /s, 'audio/x-m4a'],
  [/^.{4}ftypqt {2}/s, 'video/quicktime'],
  [/^.{4}ftyp/s, 'video/mp4'],
  [/^.E\xdf\xa3.{0,64}webm/s, 'video/webm'],
  [/^.E\xdf\xa3.{0,64}matroska/s, 'video/x-matroska'],
  [/^OggS\0.{24}theora/s, 'video/ogg'],
  [/^OggS\0/, 'audio/ogg'],
  [/^fLaC\0/, 'audio/flac'],
  [/^(ID3.\0|\xff[\xfa\xfb\xf2\xf3\xe2\xe3])/s, 'audio/mpeg'],
  [/^%PDF-/, 'application/pdf'],
  // biome-ignore lint/suspicious/noControlCharactersInRegex: the format's signature
  [/^PK\x03\x04/, 'application/zip'],
  // biome-ignore lint/suspicious/noControlCharactersInRegex: the format's signature
  [/^\x1f\x8b/, 'application/gzip'],
  [/^.{257}ustar[\0 ]/s, 'application/x-tar'],
  [/^\0asm/, 'application/wasm'],
  [/^wOFF/, 'font/woff'],
  [/^wOF2/, 'font/woff2'],
  [/^\xfe\xff/, 'text/plain; charset=utf-16be'],
  [/^\xff\xfe/, 'text/plain; charset=utf-16le'],
  // biome-ignore lint/suspicious/noControlCharactersInRegex: no text has these, by the MIME Sniffing Standard
  [/[\0-\x08\x0b\x0e-\x1a\x1c-\x1f]/, BINARY],
  [
    /^(\xef\xbb\xbf)?\s*<(!doctype html|html|head|script|iframe|h1|div|font|table|a|style|title|b|body|br|p)[ >]/i,
    HTML,
  ],
  [/^(\xef\xbb\xbf)?\s*(<[?!].*)?<svg[\s>]/s, 'image/svg+xml'],
  [/^(\xef\xbb\xbf)?\s*<\?xml\s/, 'text/xml; charset=utf-8'],
]

export function typeByName(name: string): string | undefined {
  return name.includes('.')
    ? BY_EXTENSION.get(name.slice(name.lastIndexOf('.') + 1).toLowerCase())
    : undefined
}

/** `start` is the file's first `SNIFFED_BYTES`, or all of a shorter one. */
export function typeByContent(start: Uint8Array): string {
  if (start.length === 0) return 'text/plain'
  const text = String.fromCharCode(...start)
  return (
    SIGNATURES.find(([pattern]) => pattern.test(text))?.[1] ??
    (isJson(text) ? 'application/json' : textType(start))
  )
}

function textType(start: Uint8Array): string {
  try {
    // The last character may be cut short.
    new TextDecoder('utf-8', { fatal: true }).decode(start, { stream: true })
    return TEXT
  } catch {
    // Of the bytes that ISO 8859-1 leaves to controls, Kubo takes only 0x85 for text.
    if (start.some((byte) => byte >= 0x7f && byte < 0xa0 && byte !== 0x85)) return 'text/plain'
    return `text/plain; charset=${start.includes(0x85) ? 'windows-1252' : 'iso-8859-1'}`
  }
}

function isJson(text: string): boolean {
  if (text.length === SNIFFED_BYTES)
    return /^\s*(\[\s*)*(\{\s*"[^"]*"\s*:|\[\s*("[^"]*"|-?[\d.]+)\s*,)/.test(text)
  try {
    return /^\s*[[{]/.test(text) && JSON.parse(text) !== undefined
  } catch {
    return false
  }
}
