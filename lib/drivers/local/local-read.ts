import { constants, type Stats } from 'node:fs';
import { Readable } from 'node:stream';
import { resolveRange } from '../../disk/conditions.js';
import { noSuchFile } from '../../disk/error-mapping.js';
import type { ByteRange } from '../../disk/filesystem.contract.js';
import type { DriverRead } from '../../disk/storage-driver.js';
import { hasCode, StorageError } from '../../disk/storage-error.js';
import { ignore } from '../../streams/abort.js';
import { BLOCK_SIZE } from '../../streams/chunks.js';
import { describe, fileChanged, type LocalRoot } from './local-root.js';

// Without O_NONBLOCK, opening a named pipe would wait for a writer for ever.
const READ_FLAGS = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;

export async function readLocalFile(root: LocalRoot, key: string, range: ByteRange | undefined): Promise<DriverRead> {
  const { calls } = root;
  const descriptor = await calls.open(root.resolve(key), READ_FLAGS).catch((error: unknown) => {
    throw hasCode(error, 'ELOOP', 'ENXIO') ? noSuchFile(error) : error;
  });

  /** Another program may write in place. The last block is held back until the file is known to be as it was. */
  async function readBlock(position: number, end: number, before: Stats): Promise<Buffer> {
    const block = Buffer.allocUnsafe(Math.min(BLOCK_SIZE, end - position));
    for (let filled = 0, count; filled < block.length; filled += count) {
      count = await calls.read(descriptor, filled > 0 ? block.subarray(filled) : block, position + filled);
      if (count === 0) throw fileChanged();
    }
    const after = position + block.length === end ? await calls.fstat(descriptor) : before;
    if (after.size !== before.size || after.mtimeMs !== before.mtimeMs) throw fileChanged();
    return block;
  }

  async function* readBlocks(start: number, end: number, before: Stats): AsyncGenerator<Buffer> {
    for (let position = start; position < end; position += BLOCK_SIZE) yield readBlock(position, end, before);
  }

  let isStreaming = false;
  try {
    const stats = await calls.fstat(descriptor);
    if (!(await root.holds(key, descriptor, stats))) throw noSuchFile();
    if (stats.isDirectory()) throw new StorageError('FILE_NOT_FOUND', 'this is a folder, not a file');
    if (!stats.isFile()) throw noSuchFile();

    const { start, length } = resolveRange(range, stats.size);
    if (length <= BLOCK_SIZE) return { file: describe(stats), body: await readBlock(start, start + length, stats) };
    isStreaming = true;
    // 'close' comes only after a read that is under way has ended.
    const body = Readable.from(readBlocks(start, start + length, stats), { objectMode: false });
    return { file: describe(stats), body: body.once('close', () => calls.close(descriptor).catch(ignore)) };
  } finally {
    if (!isStreaming) await calls.close(descriptor);
  }
}
