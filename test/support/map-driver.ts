import { buffer } from 'node:stream/consumers';
import { StorageError } from 'nestjs-storage-archiver';

/** A third party's driver: the five primitives and nothing else, over flat keys as in a bucket. */
export function mapDriver(objects = new Map()) {
  let version = 0;
  const describe = ({ bytes, etag = 'seeded', lastModified = new Date(0) }) => ({
    size: bytes.length,
    etag,
    lastModified,
  });
  return {
    objects,
    reads: [],
    async read(key, { range }) {
      this.reads.push(key);
      const object = objects.get(key);
      if (!object) throw new StorageError('FILE_NOT_FOUND', 'no such file');
      return { file: describe(object), body: object.bytes.subarray(range?.start, (range?.end ?? Infinity) + 1) };
    },
    async write(key, body, { ifMatch, ifNoneMatch }) {
      const bytes = await buffer(body);
      if (ifNoneMatch && objects.has(key)) throw new StorageError('ALREADY_EXISTS', 'taken');
      if (ifMatch && objects.get(key)?.etag !== ifMatch) throw new StorageError('PRECONDITION_FAILED', 'changed');
      objects.set(key, { bytes, etag: `v${++version}`, lastModified: new Date() });
      return describe(objects.get(key));
    },
    stat: async (key) => objects.get(key) && describe(objects.get(key)),
    async *list(prefix, { recursive }) {
      const below = [...objects.keys()].filter((key) => key.startsWith(prefix));
      const shown = below.map((key) => (recursive ? key : prefix + key.slice(prefix.length).replace(/\/.*/s, '/')));
      for (const key of [...new Set(shown)].sort((a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b)))) {
        const type = key.endsWith('/') ? 'directory' : 'file';
        yield { ...describe(objects.get(key) ?? { bytes: Buffer.alloc(0) }), key, type };
      }
    },
    delete: async (keys) => keys.forEach((key) => objects.delete(key)),
  };
}
