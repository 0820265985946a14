import type { Readable } from 'node:stream';
import { isUint8Array } from 'node:util/types';
import { ignore, onAbort, untilAborted } from '../streams/abort.js';
import { asBuffer } from '../streams/chunks.js';
import { fromSourceError } from './error-mapping.js';
import type { FileBody } from './filesystem.contract.js';
import { isObject } from './option-rules.js';
import { pathError, type StorageError } from './storage-error.js';

export const BODY_KINDS = 'a string, bytes, a stream or an async iterable';

export function isFileBody(value: unknown): value is FileBody {
  return isInMemory(value) || (isObject(value) && Symbol.asyncIterator in value);
}

export function isInMemory(value: unknown): value is string | Uint8Array {
  return typeof value === 'string' || isUint8Array(value);
}

export function bytesOf(value: string | Uint8Array): Buffer {
  return typeof value === 'string' ? Buffer.from(value) : asBuffer(value);
}

function isNodeStream(value: unknown): value is Readable & { method?: unknown } {
  return isObject(value) && typeof value.on === 'function' && typeof value.destroy === 'function';
}

/** Keeps a stream that fails before its turn from crashing the process. Reading it later still throws. */
export function holdErrors(body: unknown): void {
  if (isNodeStream(body)) body.off('error', ignore).on('error', ignore);
}

/** Releases a body that will not be read any further. */
export function discard(body: unknown): void {
  holdErrors(body);
  // An incoming HTTP request is drained: destroying it would take the socket that the error response needs.
  if (isNodeStream(body)) void (typeof body.method === 'string' ? body.resume() : body.destroy());
  else if (body instanceof ReadableStream && !body.locked) body.cancel().catch(ignore);
}

/** The chunks of a caller's body. Throws if the body fails, or is not `size` bytes long, and always releases it. */
export async function* readBody(
  body: FileBody,
  path: string,
  { size, signal }: { size?: number; signal?: AbortSignal },
): AsyncGenerator<Buffer> {
  let length = 0;
  // The consumer may be gone by then, and so never reach the `finally`.
  const detach = onAbort(signal, () => discard(body));
  try {
    if (isNodeStream(body) && body.readableEnded && body.readableDidRead) throw new Error('it has been read already');
    for await (const chunk of isInMemory(body) ? [body] : untilAborted(iterate(body), signal)) {
      if (!isInMemory(chunk)) throw pathError('INVALID_OPTION', path, 'a body must yield bytes or strings');
      const bytes = bytesOf(chunk);
      length += bytes.length;
      if (size !== undefined && length > size) throw wrongLength(path, size, length);
      yield bytes;
    }
    if (size !== undefined && length < size) throw wrongLength(path, size, length);
  } catch (error) {
    signal?.throwIfAborted();
    throw fromSourceError(error, path);
  } finally {
    detach();
    discard(body);
  }
}

function iterate(body: object): AsyncIterable<unknown> {
  if (body instanceof ReadableStream) {
    // A web stream's own iterator cannot cancel a read that is pending.
    const reader = body.getReader();
    const iterator = { next: () => reader.read(), return: () => reader.cancel() } as unknown as AsyncIterator<unknown>;
    return { [Symbol.asyncIterator]: () => iterator };
  }
  return body as AsyncIterable<unknown>;
}

export function wrongLength(path: string, expected: number, actual: number): StorageError {
  const outcome = actual < expected ? `ended after ${actual}` : 'went on past them';
  return pathError('SOURCE_CHANGED', path, `expected ${expected} bytes, but the source ${outcome}`);
}
