import { readdirSync } from 'node:fs';
import { join, relative } from 'node:path';

export function filesBelow(root) {
  const files = readdirSync(root, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  return files.map((file) => relative(root, join(file.parentPath, file.name))).sort();
}
