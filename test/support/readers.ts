// Archive readers that we did not write, and that need nothing but npm.
import { buffer } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { crc32, gunzipSync } from 'node:zlib';
import tarStream from 'tar-stream';
import yauzl from 'yauzl';

export const bytesOf = async (source) => (Buffer.isBuffer((source = await source)) ? source : buffer(source));

export async function readZip(source) {
  const zip = await promisify(yauzl.fromBuffer)(await bytesOf(source), { lazyEntries: true, strictFileNames: true });
  const entries = [];
  for await (const raw of zip.eachEntry()) {
    const content = await buffer(await promisify(zip.openReadStream.bind(zip))(raw));
    if (crc32(content) !== raw.crc32) throw new Error(`Wrong CRC for ${raw.fileName}`);
    const mode = raw.externalFileAttributes >>> 16;
    const type = raw.fileName.endsWith('/') ? 'directory' : (mode & 0o170000) === 0o120000 ? 'symlink' : 'file';
    const target = type === 'symlink' ? content.toString() : undefined;
    const date = raw.getLastModDate({ timezone: 'UTC' });
    entries.push({
      name: raw.fileName,
      type,
      content: target ? Buffer.alloc(0) : content,
      target,
      mode: mode & 0o7777,
      date,
      raw,
    });
  }
  return Object.assign(entries, { comment: zip.comment });
}

export async function readTar(source) {
  const bytes = await bytesOf(source);
  const extract = tarStream.extract();
  extract.end(bytes[0] === 0x1f && bytes[1] === 0x8b ? gunzipSync(bytes) : bytes);
  const entries = [];
  for await (const entry of extract) {
    const { name, type, mode, mtime, linkname } = entry.header;
    entries.push({ name, type, content: await buffer(entry), target: linkname ?? undefined, mode, date: mtime });
  }
  return entries;
}

export async function readAny(source) {
  const bytes = await bytesOf(source);
  return bytes.toString('latin1', 0, 2) === 'PK' && bytes[2] <= 6 ? readZip(bytes) : readTar(bytes);
}

export const namesIn = async (source) => (await readAny(source)).map(({ name }) => name);

export const textsIn = async (source) =>
  Object.fromEntries((await readAny(source)).map(({ name, content }) => [name, content.toString()]));
