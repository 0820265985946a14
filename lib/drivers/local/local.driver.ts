import { randomUUID } from 'node:crypto';
import type { Stats } from 'node:fs';
import { access, chmod, link, mkdir, open, realpath, rename, rm, unlink } from 'node:fs/promises';
import { join, resolve, sep } from 'node:path';
import { alreadyExists, checkWriteConditions, nameTaken } from '../../disk/conditions.js';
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
import { ignore } from '../../streams/abort.js';
import { chunksOf } from '../../streams/chunks.js';
import { runAhead, toArray } from '../../streams/run-ahead.js';
import { FileCalls } from './file-calls.js';
import { listLocal } from './local-list.js';
import { readLocalFile } from './local-read.js';
import { describe, LocalRoot } from './local-root.js';

const MODE_OF: Record<Visibility, number> = { public: 0o644, private: 0o600 };
const OTHERS_MAY_READ = 0o004;

/** Plain files below one folder, with no sidecars. */
export class LocalDriver implements StorageDriver {
  readonly location: string;
  private readonly commits = new Map<string, Promise<unknown>>();

  private constructor(private readonly root: LocalRoot) {
    this.location = `file://${root.path}`;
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
    return this.writeAtomically(key, body, options, options.visibility && MODE_OF[options.visibility]);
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
      await this.writeAtomically(to, chunksOf(body), { signal }, file.mode);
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

  private async writeAtomically(
    key: string,
    body: AsyncIterable<Buffer>,
    options: PutOptions,
    requestedMode: number | undefined,
  ): Promise<DriverFile> {
    // The partial file goes in the deepest folder that exists, so a failed write leaves no new folder either.
    const { folder, obstacle } = await this.root.reachForWriting(key);
    const old = obstacle ? undefined : await this.root.lstat(key);
    if (old?.isDirectory()) throw nameTaken();
    checkWriteConditions(old && describe(old).etag, options);
    const mode = requestedMode ?? (old?.isFile() ? old.mode & 0o777 : undefined);
    const partial = `${this.root.path}${folder}.storage-${randomUUID()}.partial`;
    try {
      const file = await fill(partial, body, mode, options.signal);
      if (obstacle) await this.root.makeFoldersFor(key);
      await this.inTurn(key, () => this.commit(partial, key, options));
      return file;
    } catch (error) {
      await unlink(partial).catch(ignore);
      throw error;
    }
  }

  private async commit(partial: string, key: string, options: PutOptions): Promise<void> {
    const path = this.root.resolve(key);
    if (options.ifNoneMatch && (await linkIfSupported(partial, path))) return unlink(partial);
    if (options.ifNoneMatch || options.ifMatch) checkWriteConditions((await this.stat(key))?.etag, options);
    await renameFile(partial, path);
  }

  /** Keeps this process's writes to one key from slipping between a condition's check and its rename. */
  private async inTurn(key: string, commit: () => Promise<void>): Promise<void> {
    const turn = this.commits.get(key)?.then(commit, commit) ?? commit();
    this.commits.set(key, turn);
    try {
      await turn;
    } finally {
      if (this.commits.get(key) === turn) this.commits.delete(key);
    }
  }
}

async function fill(
  path: string,
  body: AsyncIterable<Buffer>,
  mode: number | undefined,
  signal: AbortSignal | undefined,
): Promise<DriverFile> {
  const handle = await open(path, 'ax', mode);
  try {
    for await (const chunk of body) {
      signal?.throwIfAborted();
      await handle.appendFile(chunk);
    }
    // open() applies the umask to the mode.
    if (mode !== undefined) await handle.chmod(mode);
    return describe(await handle.stat());
  } finally {
    await handle.close();
  }
}

async function renameFile(from: string, to: string): Promise<void> {
  try {
    await rename(from, to);
  } catch (error) {
    throw hasCode(error, 'EISDIR', 'ENOTDIR') ? nameTaken(error) : error;
  }
}

/** A hard link fails if the name is taken, even by another process. FAT and many network mounts have none. */
async function linkIfSupported(from: string, to: string): Promise<boolean> {
  try {
    await link(from, to);
    return true;
  } catch (error) {
    if (hasCode(error, 'EPERM', 'ENOTSUP', 'ENOSYS')) return false;
    throw hasCode(error, 'EEXIST') ? alreadyExists(error) : error;
  }
}
