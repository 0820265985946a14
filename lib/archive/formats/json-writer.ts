import { chunksOf, updateCrc } from '../../streams/chunks.js';
import type { Member } from './member.js';

/** Lists the entries with the fields of archiver's JSON format. archiver itself would hold each file in memory. */
export async function* writeJson(members: AsyncIterable<Member>): AsyncGenerator<Buffer> {
  let separator = '[';
  for await (const { name, type, date, mode, target, comment, body } of members) {
    const row = { name, type, date, mode, linkname: target, comment, size: 0, crc32: 0 };
    for await (const chunk of chunksOf(body)) {
      row.size += chunk.length;
      row.crc32 = updateCrc(row.crc32, chunk);
    }
    yield Buffer.from(separator + JSON.stringify(row));
    separator = ',';
  }
  yield Buffer.from(separator === '[' ? '[]' : ']');
}
