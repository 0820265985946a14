import type { FileHandle } from 'node:fs/promises';
import { ignore } from './abort.js';
import { KiB } from './chunks.js';
import { openTemporaryFile, temporaryFileFailed } from './spool.js';

export const PAGE_SIZE = 64 * KiB;

/** One temporary file for all queues, since a file for each would double the handles that stalled downloads hold. */
class SpillFile {
  static current: SpillFile | undefined;
  readonly handle: Promise<FileHandle> = openTemporaryFile('wx+');
  private readonly freePages: number[] = [];
  private pages = 0;

  constructor() {
    // Whatever kept it from opening may pass, so the next page asks for another file.
    this.handle.catch(() => this.retire());
  }

  take(): number {
    return this.freePages.pop() ?? this.pages++;
  }

  /** The file goes with its last page. */
  free(page: number): void {
    if (this.freePages.push(page) < this.pages) return;
    this.retire();
    this.handle.then((file) => file.close()).catch(ignore);
  }

  private retire(): void {
    if (SpillFile.current === this) SpillFile.current = undefined;
  }
}

interface Page {
  file: SpillFile;
  number: number;
  length: number;
  /** Kept until they are on disk, and for good if they cannot be written. */
  bytes: Buffer | undefined;
  written: Promise<void>;
}

/** Bytes that wait for their reader outside memory. */
export class SpillQueue {
  private readonly pages: Page[] = [];

  get isEmpty(): boolean {
    return this.pages.length === 0;
  }

  /** The bytes are in the queue at once. Resolves when their memory is free. */
  async push(bytes: Buffer): Promise<void> {
    let written = Promise.resolve();
    for (let at = 0; at < bytes.length; at += PAGE_SIZE) {
      const file = (SpillFile.current ??= new SpillFile());
      const piece = bytes.subarray(at, at + PAGE_SIZE);
      const page: Page = { file, number: file.take(), length: piece.length, bytes: piece, written };
      written = page.written = written.then(() => write(page)).catch(ignore);
      this.pages.push(page);
    }
    await written;
  }

  /** The queue must not be empty. */
  async shift(): Promise<Buffer> {
    const page = this.pages.shift()!;
    try {
      return page.bytes ?? (await read(page));
    } finally {
      release(page);
    }
  }

  clear(): void {
    this.pages.splice(0).forEach(release);
  }
}

async function write(page: Page): Promise<void> {
  const { bytesWritten } = await (await page.file.handle).write(page.bytes!, 0, page.length, page.number * PAGE_SIZE);
  if (bytesWritten === page.length) page.bytes = undefined;
}

async function read({ file, number, length }: Page): Promise<Buffer> {
  const reading = (await file.handle).read(Buffer.allocUnsafe(length), 0, length, number * PAGE_SIZE);
  const { bytesRead, buffer } = await reading.catch(temporaryFileFailed);
  return bytesRead === length ? buffer : temporaryFileFailed(new Error('it ended early'));
}

/** Not before its write has ended, which would otherwise land in the next owner's page. */
function release({ file, number, written }: Page): void {
  void written.then(() => file.free(number));
}
