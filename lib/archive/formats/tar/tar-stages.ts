import { NO_BYTES } from '../../../streams/chunks.js';
import { Spool } from '../../../streams/spool.js';
import type { Member } from '../member.js';
import { TAR_BLOCK } from './tar-records.js';

/** A tar header comes before the data and holds its size, so a stream of unknown size waits in a temporary file. */
export async function* withSizes(members: AsyncIterable<Member>): AsyncGenerator<Member> {
  for await (const member of members) {
    if (member.size !== undefined || Buffer.isBuffer(member.body)) {
      yield member;
      continue;
    }
    const spool = await Spool.create();
    try {
      await spool.append(member.body);
      yield { ...member, size: spool.size, body: spool.read() };
    } finally {
      await spool.close();
    }
  }
}

/** GNU tar and Python take a tar that stops between two entries for a whole one. This one never stops there. */
export async function* neverAtBlockEnd(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let held = NO_BYTES;
  let length = 0;
  for await (const chunk of chunks) {
    length += chunk.length;
    const bytes = held.length > 0 ? Buffer.concat([held, chunk]) : chunk;
    const cut = length % TAR_BLOCK === 0 ? -1 : bytes.length;
    held = bytes.subarray(cut);
    yield bytes.subarray(0, cut);
  }
  yield held;
}
