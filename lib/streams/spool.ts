import { randomUUID } from 'node:crypto';
import { type FileHandle, open, unlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { ignore } from './abort.js';
import { BLOCK_SIZE } from './chunks.js';

/** A temporary file that is unlinked as soon as it is open, so that not even a killed process leaves it behind. */
export class Spool {
  size = 0;

  private constructor(private readonly file: FileHandle) {}

  static async create(): Promise<Spool> {
    const path = join(tmpdir(), `storage-archiver-${randomUUID()}`);
    const spool = new Spool(await open(path, 'ax+', 0o600));
    try {
      await unlink(path);
    } catch (error) {
      await spool.close();
      throw error;
    }
    return spool;
  }

  async append(chunks: AsyncIterable<Buffer>): Promise<void> {
    for await (const chunk of chunks) {
      await this.file.appendFile(chunk);
      this.size += chunk.length;
    }
  }

  async *read(start = 0, length = this.size - start): AsyncGenerator<Buffer> {
    for (let done = 0; done < length;) {
      const block = Buffer.allocUnsafe(Math.min(BLOCK_SIZE, length - done));
      const { bytesRead } = await this.file.read(block, 0, block.length, start + done);
      if (bytesRead === 0) throw new Error('A temporary file ended early');
      done += bytesRead;
      yield block.subarray(0, bytesRead);
    }
  }

  close(): Promise<void> {
    return this.file.close().catch(ignore);
  }
}
