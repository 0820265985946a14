import { randomUUID } from 'node:crypto';
import { rename } from 'node:fs/promises';
import { alreadyExists, checkWriteConditions, nameTaken } from '../../disk/conditions.js';
import type { PutOptions } from '../../disk/filesystem.contract.js';
import type { DriverFile } from '../../disk/storage-driver.js';
import { hasCode } from '../../disk/storage-error.js';
import { ignore } from '../../streams/abort.js';
import { describe, type LocalRoot } from './local-root.js';

/** Writes a file under a hidden name, and then gives it its own in one step. */
export class LocalWriter {
  private readonly commits = new Map<string, Promise<unknown>>();

  constructor(private readonly root: LocalRoot) {}

  async write(
    key: string,
    body: AsyncIterable<Buffer>,
    options: PutOptions,
    requestedMode?: number,
  ): Promise<DriverFile> {
    const { root } = this;
    // The partial file goes in the deepest folder that exists, so a failed write leaves no new folder either.
    const { folder, obstacle } = await root.reachForWriting(key);
    // There the file system can also refuse a name that is too long, before any folder is made.
    if (obstacle) for (const segment of key.slice(folder.length).split('/')) await root.lstat(folder + segment);
    const old = obstacle ? undefined : await root.lstat(key);
    if (old?.isDirectory()) throw nameTaken();
    checkWriteConditions(old && describe(old).etag, options);
    const mode = requestedMode ?? (old?.isFile() ? old.mode & 0o777 : undefined);
    const partial = `${root.path}${folder}.storage-${randomUUID()}.partial`;
    try {
      const file = await this.fill(partial, body, mode, options.signal);
      if (obstacle) await root.makeFoldersFor(key);
      await this.inTurn(key, () => this.commit(partial, key, options));
      return file;
    } catch (error) {
      await root.calls.unlink(partial).catch(ignore);
      throw error;
    }
  }

  private async fill(
    path: string,
    body: AsyncIterable<Buffer>,
    mode?: number,
    signal?: AbortSignal,
  ): Promise<DriverFile> {
    const { calls } = this.root;
    const file = await calls.open(path, 'ax', mode);
    try {
      for await (const chunk of body) {
        signal?.throwIfAborted();
        await calls.append(file, chunk);
      }
      // open() applies the umask to the mode.
      if (mode !== undefined) await calls.fchmod(file, mode);
      return describe(await calls.fstat(file));
    } finally {
      await calls.close(file);
    }
  }

  private async commit(partial: string, key: string, options: PutOptions): Promise<void> {
    const path = this.root.resolve(key);
    if (options.ifNoneMatch && (await this.linkIfSupported(partial, path))) return this.root.calls.unlink(partial);
    if (options.ifNoneMatch || options.ifMatch) {
      const current = await this.root.statFile(key);
      checkWriteConditions(current && describe(current).etag, options);
    }
    await renameFile(partial, path);
  }

  /** A hard link fails if the name is taken, even by another process. FAT and many network mounts have none. */
  private async linkIfSupported(from: string, to: string): Promise<boolean> {
    try {
      await this.root.calls.link(from, to);
      return true;
    } catch (error) {
      if (hasCode(error, 'EPERM', 'ENOTSUP', 'ENOSYS')) return false;
      throw hasCode(error, 'EEXIST') ? alreadyExists(error) : error;
    }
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

export async function renameFile(from: string, to: string): Promise<void> {
  try {
    await rename(from, to);
  } catch (error) {
    throw hasCode(error, 'EISDIR', 'ENOTDIR') ? nameTaken(error) : error;
  }
}
