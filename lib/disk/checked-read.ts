import type { Readable } from 'node:stream';
import { childController, onAbort, orAbort } from '../streams/abort.js';
import { GuardedStream } from '../streams/guarded-stream.js';
import { discard, holdErrors, wrongLength } from './body.js';
import { etagMismatch, resolveRange } from './conditions.js';
import { fromDriverError } from './error-mapping.js';
import type { ReadOptions } from './filesystem.contract.js';
import type { DriverRead, StorageDriver } from './storage-driver.js';

/** Opens a file so that its body is exactly the bytes asked for, or fails. */
export async function checkedRead(
  driver: StorageDriver,
  key: string,
  path: string,
  options: ReadOptions,
): Promise<DriverRead> {
  const { file, body } = await orAbort(driver.read(key, options), options.signal, (late) => discard(late.body));
  try {
    if (options.ifMatch !== undefined && options.ifMatch !== file.etag) throw etagMismatch();
    const { length } = resolveRange(options.range, file.size);
    if (Buffer.isBuffer(body)) {
      if (body.length !== length) throw wrongLength(path, length, body.length);
      return { file, body };
    }
    holdErrors(body);
    const lifetime = childController(options.signal);
    onAbort(lifetime.signal, () => discard(body));
    return { file, body: new GuardedStream(exactly(body, length, path), lifetime) };
  } catch (error) {
    discard(body);
    throw error;
  }
}

async function* exactly(body: Readable, length: number, path: string): AsyncGenerator<Buffer> {
  let received = 0;
  try {
    for await (const chunk of body as AsyncIterable<Buffer>) {
      received += chunk.length;
      if (received > length) break;
      yield chunk;
    }
  } catch (error) {
    throw fromDriverError(error, path);
  }
  if (received !== length) throw wrongLength(path, length, received);
}
