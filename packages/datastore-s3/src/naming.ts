/** How the segments of a key are written in an object's name. Both namings are stored formats. */
export interface Naming {
  /** Takes bytes in the form of `key.toString('latin1')`. */
  escape(segment: string): string
  /** What the escapes of all segments that begin with these bytes begin with. */
  escapeStart(bytes: string): string
  /** Ends every name. */
  suffix: string
  /** The most bytes of a name that one byte of a key takes, over a whole key. */
  growth: number
}

const EMPTY = '%'
/** All but the characters that S3, its XML, and the services that copy it are known to leave alone. */
const UNSAFE = /[^0-9A-Za-z!_.*'()\-:=,@]/g
/** Escaped and with the suffix, this many bytes fit in the 255 of a file's name. */
const PIECE_BYTES = 80
const PIECES = new RegExp(`.{1,${PIECE_BYTES}}`, 'gs')
/** Between the pieces of one segment. A key's own `~` is escaped. */
const CONTINUED = '~/'

const escapeByte = (byte: string): string =>
  `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`

/** `/a/b c` is `a/b%20c`. Proxies and some servers would normalise empty, `.` and `..` segments out of a path. */
export const PLAIN: Naming = {
  escape: (segment) => segment.replace(/^\.\.?$/.test(segment) ? /./g : UNSAFE, escapeByte) || EMPTY,
  // A dot or two are escaped only if the segment ends there, which is not known.
  escapeStart: (bytes) => (/^\.{0,2}$/.test(bytes) ? '' : PLAIN.escape(bytes)),
  suffix: '',
  growth: 3,
}

/**
 * `/a/b c` is `a/b%20c~value`. No folder has that suffix, so no name is both a file and a folder. No plain name has it
 * either, so each object tells which naming wrote it. Dots are escaped because servers keep names with dots for
 * themselves: SeaweedFS hides the folders `.uploads` and `*.versions`.
 */
export const FOLDER_SAFE: Naming = {
  escape: (segment) => FOLDER_SAFE.escapeStart(segment) || EMPTY,
  escapeStart: (bytes) =>
    (bytes.match(PIECES) ?? [])
      .map((piece) => piece.replace(UNSAFE, escapeByte).replace(/\./g, escapeByte))
      .join(CONTINUED),
  suffix: '~value',
  growth: 3 + CONTINUED.length / PIECE_BYTES,
}

/** Undoes either naming's `escape`, for segments with slashes between them. */
export function unescapePath(path: string): string {
  return path
    .replaceAll(CONTINUED, '')
    .split('/')
    .map((segment) => (segment === EMPTY ? '' : segment))
    .join('/')
    .replace(/%([0-9A-F]{2})/g, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)))
}
