import type { Member } from '../member.js';
import { tarEnding, tarHeader, tarPadding } from './tar-records.js';

/** Every member must have its size. */
export async function* writeTar(members: AsyncIterable<Member>): AsyncGenerator<Buffer> {
  for await (const member of members) {
    const { body, size = 0 } = member;
    if (Buffer.isBuffer(body)) {
      yield Buffer.concat([tarHeader(member), body, tarPadding(size)]);
    } else {
      yield tarHeader(member);
      yield* body;
      yield tarPadding(size);
    }
  }
  yield tarEnding();
}
