import { nextTurnIfDue } from '../../streams/time-slice.js';

export interface ListedRow {
  Key: string;
  Size: number;
  LastModified: Date;
  ETag: string;
}

const [ROW_START, ROW_END] = ['<Contents>', '</Contents>'];
const KEY = /<Key>([^<&\s]+)<\/Key>/;
const SIZE = /<Size>(\d+)<\/Size>/;
const TIME = /<LastModified>(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d{3})?Z)<\/LastModified>/;
const ETAG = /<ETag>("|&quot;|&#34;|)([\w-]+)\1<\/ETag>/;
// Inside a comment or a CDATA section, what looks like a row is none.
const HIDES_MARKUP = '<!';
const ROWS_PER_CHECK = 100;

/**
 * Moves the rows that need no decoding out of a listing page, and gives the rest of the page, for the SDK to read. Its
 * parser would hold the event loop for tens of milliseconds over a thousand rows.
 */
export async function takePlainRows(xml: string, rows: ListedRow[]): Promise<string> {
  if (xml.includes(HIDES_MARKUP)) return xml;
  let [rest, keptFrom] = ['', 0];
  for (let start, end = 0; (start = xml.indexOf(ROW_START, end)) >= 0 && (end = xml.indexOf(ROW_END, start)) >= 0;) {
    const row = plainRowOf(xml.slice(start, end));
    if (!row) continue;
    rest += xml.slice(keptFrom, start);
    keptFrom = end + ROW_END.length;
    if (rows.push(row) % ROWS_PER_CHECK === 1) await nextTurnIfDue();
  }
  return rest + xml.slice(keptFrom);
}

function plainRowOf(xml: string): ListedRow | undefined {
  const key = KEY.exec(xml)?.[1];
  const size = SIZE.exec(xml)?.[1];
  const etag = ETAG.exec(xml)?.[2];
  const time = Date.parse(TIME.exec(xml)?.[1] ?? '');
  // A row that is never closed would take the next one with it.
  if (!key || !size || !etag || Number.isNaN(time) || xml.includes(ROW_START, 1)) return undefined;
  return { Key: copyOf(key), Size: Number(size), LastModified: new Date(time), ETag: copyOf(etag) };
}

/** A part of a string keeps all of it alive, and a caller may keep one row of each page. */
function copyOf(text: string): string {
  return Buffer.from(text).toString();
}
