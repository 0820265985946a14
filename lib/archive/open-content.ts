import {
  BODY_KINDS,
  bytesOf,
  discard,
  holdErrors,
  isFileBody,
  isInMemory,
  readBody,
  wrongLength,
} from '../disk/body.js';
import { fromSourceError } from '../disk/error-mapping.js';
import { pathError } from '../disk/storage-error.js';
import { orAbort } from '../streams/abort.js';
import { type Bytes, wholeIfSmall } from '../streams/chunks.js';
import type { ContentEntry } from './archive-entry.js';

/** Opens the caller's content. A short stream is read whole, so that it can still be skipped if it fails. */
export async function openContent({ name, content, size }: ContentEntry, signal: AbortSignal): Promise<Bytes> {
  try {
    const source = typeof content === 'function' ? await orAbort(Promise.resolve(content()), signal, discard) : content;
    if (!isFileBody(source)) throw pathError('INVALID_OPTION', name, `the content function must give ${BODY_KINDS}`);
    holdErrors(source);
    if (!isInMemory(source)) return await wholeIfSmall(readBody(source, name, { size, signal }));
    const bytes = bytesOf(source);
    if (size !== undefined && size !== bytes.length) throw wrongLength(name, size, bytes.length);
    return bytes;
  } catch (error) {
    signal.throwIfAborted();
    throw fromSourceError(error, name);
  }
}
