// Each gives { name: sha256 } for the files of the archive at `path`.
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { tempFolder } from './app.js';
import { run } from './programs.js';
import { bytesOf } from './readers.js';

export const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');
export const digestsOf = (files) =>
  Object.fromEntries(Object.entries(files).map(([name, content]) => [name, sha256(content)]));

export async function saved(source, name = 'archive') {
  const path = join(tempFolder(), name);
  writeFileSync(path, await bytesOf(source));
  return path;
}

const extracting = (command) => async (path, password) => {
  const cwd = tempFolder();
  await run('sh', ['-c', command, 'sh', path, password ?? ''], { cwd });
  const files = readdirSync(cwd, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  const paths = files.map((file) => join(file.parentPath, file.name));
  return Object.fromEntries(paths.map((file) => [relative(cwd, file), sha256(readFileSync(file))]));
};

const printing = (program, script) => async (path) => {
  const lines = (await run(program, [fileURLToPath(new URL(script, import.meta.url)), path])).split('\n').slice(0, -1);
  return Object.fromEntries(lines.map((line) => [Buffer.from(line.slice(65), 'hex').toString(), line.slice(0, 64)]));
};

const bsdtar = extracting('cat "$1" | bsdtar -xf - --passphrase "${2:-none}"');
const python3 = printing('python3', 'digests.py');

export const ZIP_READERS = {
  unzip: extracting('unzip -q "$1"'),
  '7z': extracting('7z x -bso0 -p"$2" "$1"'),
  bsdtar,
  python3,
  java: printing('java', 'Digests.java'),
};

export const TAR_READERS = { tar: extracting('tar -xf "$1"'), bsdtar, python3 };
