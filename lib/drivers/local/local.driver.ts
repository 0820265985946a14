import type { Stats } from 'node:fs';
import { access, chmod, mkdir, realpath, rm, unlink } from 'node:fs/promises';
import { join, resolve, sep } from 'node:path';
import { noSuchFile } from '../../disk/error-mapping.js';
import type { PutOptions, ReadOptions, Visibility } from '../../disk/filesystem.contract.js';
import type {
  DriverEntry,
  DriverFailure,
  DriverFile,
  DriverListOptions,
  DriverRead,
  StorageDriver,
} from '../../disk/storage-driver.js';
import { hasCode } from '../../disk/storage-error.js';
import { chunksOf } from '../../streams/chunks.js';
import { runAhead, toArray } from '../../streams/run-ahead.js';
import { FileCalls } from './file-calls.js';
import { listLocal } from './local-list.js';
import { readLocalFile } from './local-read.js';
import { describe, LocalRoot } from './local-root.js';
import { LocalWriter, renameFile } from './local-writer.js';

const MODE_OF: Record<Visibility, number> = { public: 0o644, private: 0o600 };
const OTHERS_MAY_READ = 0o004;

/** Plain files below one folder, with no sidecars. */
export class LocalDriver implements StorageDriver {
  readonly location: string;
  private readonly writer: LocalWriter;

  private constructor(private readonly root: LocalRoot) {
    this.location = `file://${root.path}`;
    this.writer = new LocalWriter(root);
  }

  /** Makes the root folder if it is missing. The root itself may be a link. */
  static async create(root: string): Promise<LocalDriver> {
    await mkdir(resolve(root), { recursive: true });
    return new LocalDriver(new LocalRoot(join(await realpath(root), sep), await FileCalls.for(root)));
  }

  read(key: string, { range }: ReadOptions): Promise<DriverRead> {
    return readLocalFile(this.root, key, range);
  }

  write(key: string, body: AsyncIterable<Buffer>, options: PutOptions): Promise<DriverFile> {
    return this.writer.write(key, body, options, options.visibility && MODE_OF[options.visibility]);
  }

  async stat(key: string): Promise<DriverFile | undefined> {
    const stats = await this.root.statFile(key);
    return stats && describe(stats);
  }

  list(prefix: string, options: DriverListOptions): AsyncIterable<DriverEntry> {
    return listLocal(this.root, prefix, options);
  }

  async delete(keys: string[]): Promise<DriverFailure[]> {
    const attempt = (key: string): Promise<DriverFailure[]> =>
      this.deleteFile(key).then(
        () => [],
        (error: unknown) => (hasCode(error, 'ENOENT') ? [] : [{ key, error }]),
      );
    return (await toArray(runAhead(keys, attempt, { count: 16 }))).flat();
  }

  async copy(from: string, to: string, signal?: AbortSignal): Promise<void> {
    const { file, body } = await this.read(from, {});
    try {
      await this.writer.write(to, chunksOf(body), { signal }, file.mode);
    } finally {
      if (!Buffer.isBuffer(body)) body.destroy();
    }
  }

  async move(from: string, to: string): Promise<void> {
    await this.existing(from);
    try {
      await this.root.makeFoldersFor(to);
      await renameFile(this.root.resolve(from), this.root.resolve(to));
    } catch (error) {
      // Another file system is mounted below the root.
      if (!hasCode(error, 'EXDEV')) throw error;
      await this.copy(from, to);
      await this.deleteFile(from);
    }
  }

  makeDirectory(prefix: string): Promise<void> {
    return this.root.makeFoldersFor(prefix);
  }

  async deleteDirectory(prefix: string): Promise<void> {
    if ((await this.root.reach(prefix)).obstacle) return;
    await rm(this.root.resolve(prefix), { recursive: true, force: true });
  }

  async getVisibility(key: string): Promise<Visibility> {
    return (await this.existing(key)).mode & OTHERS_MAY_READ ? 'public' : 'private';
  }

  async setVisibility(key: string, visibility: Visibility): Promise<void> {
    const { mode } = await this.existing(key);
    await chmod(this.root.resolve(key), visibility === 'public' ? (mode & 0o777) | 0o044 : mode & 0o700);
  }

  /** A root that has gone, as with its mount, lists like an empty one. */
  async ping(): Promise<void> {
    await access(this.root.path);
  }

  private async existing(key: string): Promise<Stats> {
    const stats = await this.root.statFile(key);
    if (!stats) throw noSuchFile();
    return stats;
  }

  private async deleteFile(key: string): Promise<void> {
    if ((await this.root.reach(key)).obstacle) return;
    if ((await this.root.lstat(key))?.isDirectory() === false) await unlink(this.root.resolve(key));
  }
}
