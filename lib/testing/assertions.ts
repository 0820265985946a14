import assert from 'node:assert/strict';
import type { FilesystemContract } from '../disk/filesystem.contract.js';
import { compareUtf8 } from '../disk/paths.js';

/** Asserts that a file exists and, if `content` is given, that it holds just that. */
export async function assertFile(disk: FilesystemContract, path: string, content?: string | Uint8Array): Promise<void> {
  if (!(await disk.exists(path))) {
    assert.fail(`Expected the file ${JSON.stringify(path)}. The disk holds ${JSON.stringify(await disk.allFiles())}`);
  }
  if (typeof content === 'string') assert.equal(await disk.getText(path), content);
  else if (content) assert.ok((await disk.get(path)).equals(content), `${JSON.stringify(path)} holds other bytes`);
}

/** Asserts that no file is at a path. */
export async function assertNoFile(disk: FilesystemContract, path: string): Promise<void> {
  assert.ok(!(await disk.exists(path)), `Expected no file ${JSON.stringify(path)}`);
}

/** Asserts that a disk or scope holds these files, in any order, and no others. */
export async function assertFiles(disk: FilesystemContract, paths: readonly string[]): Promise<void> {
  assert.deepEqual(await disk.allFiles(), paths.toSorted(compareUtf8));
}
