import type { Readable } from 'node:stream';
import { childController, onAbort, orAbort } from '../streams/abort.js';
import { GuardedStream } from '../streams/guarded-stream.js';
import { discard, holdErrors, wrongLength } from './body.js';
import { etagMismatch, resolveRange } from './conditions.js';
import type { ReadOptions } from './filesystem.contract.js';
import { healingBody } from './healing-body.js';
import type { DriverRead, StorageDriver } from './storage-driver.js';

/** Opens a file so that its body is exactly the bytes asked for, all of one version, or fails. */
export async function checkedRead(
  driver: StorageDriver,
  key: string,
  path: string,
  options: ReadOptions,
): Promise<DriverRead> {
  async function openChecked({ range, ifMatch, signal }: ReadOptions): Promise<DriverRead> {
    const reading = driver.read(key, { range, ifMatch, signal });
    const { file, body } = await orAbort(reading, signal, (late) => discard(late.body));
    holdErrors(body);
    try {
      if (ifMatch !== undefined && ifMatch !== file.etag) throw etagMismatch();
      const { length } = resolveRange(range, file.size);
      if (Buffer.isBuffer(body) && body.length !== length) throw wrongLength(path, length, body.length);
      return { file, body };
    } catch (error) {
      discard(body);
      throw error;
    }
  }

  const { file, body } = await openChecked(options);
  if (Buffer.isBuffer(body)) return { file, body };

  const { start, length } = resolveRange(options.range, file.size);
  const lifetime = childController(options.signal);
  let current: Buffer | Readable = body;
  onAbort(lifetime.signal, () => discard(current));
  async function reopen(offset: number): Promise<Buffer | Readable> {
    const range = { start: start + offset, end: start + length - 1 };
    return (current = (await openChecked({ range, ifMatch: file.etag, signal: lifetime.signal })).body);
  }
  const chunks = healingBody(body, { path, length, reopen, signal: lifetime.signal, ...driver.patience });
  return { file, body: new GuardedStream(chunks, lifetime) };
}
