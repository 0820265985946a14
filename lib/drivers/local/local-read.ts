import { constants, type Stats } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { Readable } from 'node:stream';
import { resolveRange } from '../../disk/conditions.js';
import { noSuchFile } from '../../disk/error-mapping.js';
import type { ByteRange } from '../../disk/filesystem.contract.js';
import type { DriverRead } from '../../disk/storage-driver.js';
import { hasCode, StorageError } from '../../disk/storage-error.js';
import { ignore } from '../../streams/abort.js';
import { BLOCK_SIZE, collect } from '../../streams/chunks.js';
import { readBlocks } from '../../streams/spool.js';
import { describe, type LocalRoot } from './local-root.js';

// Without O_NONBLOCK, opening a named pipe would wait for a writer for ever.
const READ_FLAGS = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;

export async function readLocalFile(root: LocalRoot, key: string, range: ByteRange | undefined): Promise<DriverRead> {
  const handle = await open(root.resolve(key), READ_FLAGS).catch((error: unknown) => {
    throw hasCode(error, 'ELOOP', 'ENXIO') ? noSuchFile(error) : error;
  });
  let streaming = false;
  try {
    const stats = await handle.stat();
    if (stats.isDirectory()) throw new StorageError('FILE_NOT_FOUND', 'this is a folder, not a file');
    if (!stats.isFile()) throw noSuchFile();
    if (!root.isOpenedDirectly(handle.fd, key) && !(await root.statFile(key))) throw noSuchFile();

    const { start, length } = resolveRange(range, stats.size);
    const blocks = readUnchanged(handle, stats, start, length);
    if (length <= BLOCK_SIZE) return { file: describe(stats), body: await collect(blocks) };
    streaming = true;
    const body = Readable.from(blocks, { objectMode: false }).once('close', () => handle.close().catch(ignore));
    return { file: describe(stats), body };
  } finally {
    if (!streaming) await handle.close();
  }
}

/** Another program may write in place. The last block is held back until the file is known to be as it was. */
async function* readUnchanged(
  handle: FileHandle,
  before: Stats,
  start: number,
  length: number,
): AsyncGenerator<Buffer> {
  let remaining = length;
  for await (const block of readBlocks(handle, start, length)) {
    remaining -= block.length;
    if (remaining === 0 && describe(await handle.stat()).etag !== describe(before).etag) throw changed();
    yield block;
  }
  if (remaining > 0) throw changed();
}

function changed(): StorageError {
  return new StorageError('SOURCE_CHANGED', 'the file changed while it was read');
}
