import { zipSync } from 'fflate';

export const CENTRAL_HEADER = 'PK\x01\x02';

/** A zip by a writer that checks no names. */
export const foreignZip = (files, options) =>
  Buffer.from(
    zipSync(Object.fromEntries(Object.entries(files).map(([name, content]) => [name, Buffer.from(content)])), options),
  );

/** A copy of a zip with a 32-bit field of its last central header changed. */
export function withCentralField(zip, offset, value) {
  const copy = Buffer.from(zip);
  copy.writeUInt32LE(value, copy.lastIndexOf(CENTRAL_HEADER) + offset);
  return copy;
}

export async function textsOn(disk) {
  const paths = await disk.allFiles();
  return Object.fromEntries(await Promise.all(paths.map(async (path) => [path, await disk.getText(path)])));
}
