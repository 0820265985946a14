import type { Pieces } from '../coalesce.js';
import type { Member } from '../member.js';
import { tarEnding, tarHeader, tarPadding } from './tar-records.js';

/** Every member must have its size. */
export async function* writeTar(members: AsyncIterable<Member>): AsyncGenerator<Pieces> {
  for await (const member of members) {
    const { body, size = 0 } = member;
    if (Buffer.isBuffer(body)) {
      yield [tarHeader(member), body, tarPadding(size)];
    } else {
      yield [tarHeader(member)];
      for await (const chunk of body) yield [chunk];
      yield [tarPadding(size)];
    }
  }
  yield [tarEnding()];
}
