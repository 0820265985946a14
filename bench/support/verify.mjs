import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { filesBelow } from './files.mjs';
import { shell } from './measure.mjs';

const READER = fileURLToPath(new URL('../../test/support/digests.py', import.meta.url));
const known = new Map();

export async function digestsOfFolder(root) {
  const lines = [];
  for (const path of filesBelow(root)) {
    const hash = createHash('sha256');
    for await (const chunk of createReadStream(join(root, path))) hash.update(chunk);
    lines.push(`${hash.digest('hex')} ${Buffer.from(path).toString('hex')}`);
  }
  return lines.sort();
}

export async function digestsOfArchive(archive) {
  return (await shell(`python3 '${READER}' '${archive}'`)).stdout.trim().split('\n').sort();
}

/** Has Python read the archive, and throws unless it holds exactly the folder's files. */
export async function verify(archive, root) {
  if (!known.has(root)) known.set(root, await digestsOfFolder(root));
  assert.ok(
    `${await digestsOfArchive(archive)}` === `${known.get(root)}`,
    `${archive} does not hold the files of ${root}`,
  );
}
