import * as fs from 'node:fs';
import { readdir, statfs } from 'node:fs/promises';
import { promisify } from 'node:util';
import { nextTurnIfDue } from '../../streams/time-slice.js';

// Linux's numbers for ext2/3/4, XFS, Btrfs, ZFS, F2FS, tmpfs and overlayfs. A network mount could hang a direct call.
const LOCAL_FILE_SYSTEMS = [0xef53, 0x58465342, 0x9123683e, 0x2fc12fc1, 0xf2f52010, 0x01021994, 0x794c7630];
const SLOW_CALL_MS = 10;
const PAUSE_PER_SLOW_MS = 20;

const pooled = {
  open: promisify(fs.open),
  fstat: promisify(fs.fstat),
  lstat: promisify(fs.lstat),
  read: promisify(fs.read),
  close: promisify(fs.close),
};

/**
 * The system calls that reading makes. A trip to libuv's thread pool costs several times as much as a call that the
 * kernel answers from its cache, so on a local file system they are made directly, a time slice at a time. After a
 * slow one they go to the pool for a while.
 */
export class FileCalls {
  private constructor(private pooledUntil: number) {}

  static async for(root: string): Promise<FileCalls> {
    const isLocal = process.platform === 'linux' && LOCAL_FILE_SYSTEMS.includes((await statfs(root)).type);
    return new FileCalls(isLocal ? 0 : Infinity);
  }

  open(path: string, flags: number): Promise<number> {
    return this.call(
      () => fs.openSync(path, flags),
      () => pooled.open(path, flags),
    );
  }

  fstat(file: number): Promise<fs.Stats> {
    return this.call(
      () => fs.fstatSync(file),
      () => pooled.fstat(file),
    );
  }

  lstat(path: string): Promise<fs.Stats> {
    return this.call(
      () => fs.lstatSync(path),
      () => pooled.lstat(path),
    );
  }

  readdir(path: string): Promise<fs.Dirent[]> {
    const options = { withFileTypes: true } as const;
    return this.call(
      () => fs.readdirSync(path, options),
      () => readdir(path, options),
    );
  }

  /** Gives the count of bytes read. */
  read(file: number, into: Buffer, position: number): Promise<number> {
    return this.call(
      () => fs.readSync(file, into, 0, into.length, position),
      async () => (await pooled.read(file, into, 0, into.length, position)).bytesRead,
    );
  }

  close(file: number): Promise<void> {
    return this.call(
      () => fs.closeSync(file),
      () => pooled.close(file),
    );
  }

  private call<T>(direct: () => T, onPool: () => Promise<T>): Promise<T> {
    const start = performance.now();
    if (start < this.pooledUntil) return onPool();
    const turn = nextTurnIfDue(start);
    if (turn) return turn.then(() => this.call(direct, onPool));
    try {
      return Promise.resolve(direct());
    } catch (error) {
      return Promise.reject(error);
    } finally {
      const took = performance.now() - start;
      if (took > SLOW_CALL_MS) this.pooledUntil = start + took * PAUSE_PER_SLOW_MS;
    }
  }
}
