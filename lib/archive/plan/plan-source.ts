import { createHash, randomUUID } from 'node:crypto';
import { bytesOf, holdErrors, isInMemory, wrongLength } from '../../disk/body.js';
import type { Disk } from '../../disk/disk.js';
import { hasCode, pathError } from '../../disk/storage-error.js';
import { type Bytes, chunksOf, NO_BYTES } from '../../streams/chunks.js';
import type { ContentEntry } from '../archive-entry.js';
import { openContent } from '../open-content.js';
import type { Selected } from '../selected.js';

/** Where a planned entry's bytes come from. */
export interface PlanSource {
  /** Changes whenever the bytes do. */
  readonly version: string;
  /** Names these very bytes in any process, if anything can. */
  readonly identity?: string;
  /** The bytes from `start` up to, and not including, `end`. */
  open(start: number, end: number, signal: AbortSignal): Promise<Bytes>;
}

export function sourceOf(
  { disk, path, file, content, name, size, attributes, type }: Selected,
  link: Buffer,
): PlanSource {
  if (type !== 'file') return inMemory(link);
  if (disk) return new PinnedFile(disk, path!, file!.etag, size!);
  if (size === undefined) throw pathError('INVALID_OPTION', name, 'a planned archive needs the "size" of this content');
  if (isInMemory(content)) {
    const bytes = bytesOf(content);
    if (bytes.length !== size) throw wrongLength(name, size, bytes.length);
    return inMemory(bytes);
  }
  // With no date to vouch for it, the content may differ each time, and so must the archive's ETag.
  const version = attributes.date === undefined ? randomUUID() : new Date(attributes.date).toISOString();
  return {
    version,
    open: async (start, end, signal) => sliceOfContent({ name, content: content!, size }, start, end, signal),
  };
}

function inMemory(bytes: Buffer): PlanSource {
  const version = bytes === NO_BYTES ? '' : createHash('sha256').update(bytes).digest('base64');
  return { version, open: async (start, end) => bytes.subarray(start, end) };
}

/** Lazy, so that a content function is called only in its turn. */
async function* sliceOfContent(
  entry: ContentEntry,
  start: number,
  end: number,
  signal: AbortSignal,
): AsyncGenerator<Buffer> {
  let position = 0;
  for await (const chunk of chunksOf(await openContent(entry, signal))) {
    if (position + chunk.length > start) yield chunk.subarray(Math.max(start - position, 0), end - position);
    position += chunk.length;
    // At its true end a source is read on, which checks its length.
    if (position >= end && end < entry.size!) return;
  }
}

class PinnedFile implements PlanSource {
  constructor(
    private readonly disk: Disk,
    private readonly path: string,
    private readonly etag: string,
    private readonly size: number,
  ) {}

  get version(): string {
    return `${this.path}\0${this.etag}`;
  }

  get identity(): string | undefined {
    return this.etag ? `${this.disk.locate(this.path)}\0${this.etag}\0${this.size}` : undefined;
  }

  async open(start: number, end: number, signal: AbortSignal): Promise<Bytes> {
    const range = end - start < this.size ? { start, end: end - 1 } : undefined;
    const changed = (cause?: unknown): Error =>
      pathError('SOURCE_CHANGED', this.path, 'the file has changed since the archive was planned', cause);
    const { file, body } = await this.disk
      .open(this.path, { range, ifMatch: this.etag || undefined, signal })
      .catch((error) => {
        throw hasCode(error, 'PRECONDITION_FAILED', 'FILE_NOT_FOUND', 'RANGE_NOT_SATISFIABLE') ? changed(error) : error;
      });
    holdErrors(body);
    if (file.size !== this.size) throw changed();
    return body;
  }
}
