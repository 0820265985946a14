import { StorageError } from '../disk/storage-error.js';
import type { Bytes } from '../streams/chunks.js';
import type { ByteSource } from './byte-source.js';
import type { Limits } from './limits.js';

/** One entry, as a format's reader finds it. Its name has not been checked. */
export interface ArchiveItem {
  /** A folder's name ends in a slash. */
  name: string;
  /** `special` is a device or a pipe. */
  type: 'file' | 'directory' | 'symlink' | 'hardlink' | 'special';
  size: number;
  compressedSize?: number;
  crc32?: number;
  lastModified: Date;
  mode?: number;
  comment?: string;
  target?: string;
  encrypted?: boolean;
  /** Why the content cannot be read, where that is known ahead. */
  error?: StorageError;
  /** The content from `start` up to, and not including, `end`. */
  read(start: number, end: number): Promise<Bytes>;
}

/** What a format's reader works with. */
export interface Reading {
  source: ByteSource;
  limits: Limits;
  /** Aborts when the archive is closed. */
  signal: AbortSignal;
  password?: string;
  /** Decodes a name in the code page that the caller named. */
  decodeName?: (bytes: Buffer) => string;
  /** A zip keeps them among the data, so they cost requests. */
  wantsLinkTargets: boolean;
}

export function invalidArchive(reason: string, cause?: unknown): StorageError {
  return new StorageError('INVALID_ARCHIVE', reason, { cause });
}

export function cannotRead(what: string): StorageError {
  return new StorageError('UNSUPPORTED', `${what} cannot be read`, { expose: true });
}
