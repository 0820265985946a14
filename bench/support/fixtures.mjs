import { createCipheriv, createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { filesBelow } from './files.mjs';

export const MiB = 2 ** 20;
export const scratch = fs.mkdtempSync(join(tmpdir(), 'storage-bench-'));
process.on('exit', () => fs.rmSync(scratch, { recursive: true, force: true }));

/** Makes a folder once, from [path, bytes] pairs. A path that comes again is appended to. */
export function folder(name, parts) {
  const root = join(scratch, name);
  if (fs.existsSync(root)) return root;
  for (const [path, bytes] of parts()) {
    fs.mkdirSync(dirname(join(root, path)), { recursive: true });
    fs.appendFileSync(join(root, path), bytes);
  }
  return root;
}

export function noise(size, seed) {
  const key = createHash('md5').update(`${seed}`).digest();
  return createCipheriv('aes-128-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(size));
}

/** Real source files: the text files of this project's dependencies, which the lock file pins. */
export function* sourceFiles() {
  const modules = fileURLToPath(new URL('../../node_modules', import.meta.url));
  for (const path of filesBelow(modules)) {
    if (/\.([cm]?[jt]s|json|md|map)$/.test(path) && !path.startsWith('.'))
      yield [path, fs.readFileSync(join(modules, path))];
  }
}

/** An even sample of those source files that have at least `minSize` bytes. */
export const sourceTree = (count = 8000, minSize = 0) =>
  folder(`source-${count}-${minSize}`, () => {
    const all = [...sourceFiles()].filter(([, bytes]) => bytes.length >= minSize);
    return Array.from({ length: count }, (_, index) => all[Math.floor((index * all.length) / count)]);
  });

/** One file of source code, end to end. It repeats only at distances that deflate cannot see. */
export const largeText = (size) =>
  folder(`text-${size}`, function* () {
    for (let left = size; left > 0;) {
      for (const [, bytes] of sourceFiles()) {
        if (left <= 0) return;
        yield ['large.txt', bytes.subarray(0, left)];
        left -= bytes.length;
      }
    }
  });

export const photos = (count, size) =>
  folder(`photos-${count}-${size}`, function* () {
    for (let index = 0; index < count; index++) yield [`${index}${index % 2 ? '.jpg' : ''}`, noise(size, index)];
  });

/** Small source files, large ones and photos together. */
export const mixedTree = () =>
  folder('mixed', function* () {
    const source = sourceTree(800);
    for (const path of filesBelow(source)) yield [path, fs.readFileSync(join(source, path))];
    for (let index = 0; index < 4; index++) yield [`photos/${index}.jpg`, noise(2 * MiB, index)];
    yield ['large.txt', fs.readFileSync(join(largeText(8 * MiB), 'large.txt'))];
  });

export const sizeOf = (root) => filesBelow(root).reduce((sum, path) => sum + fs.statSync(join(root, path)).size, 0);
