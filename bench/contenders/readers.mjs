// Each extracts the zip `archive` into the folder `output`, in the way that its own documentation shows.
import { createWriteStream } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { promisify } from 'node:util';
import { startApp } from '../support/app.mjs';

export async function ours({ archive, output }) {
  const disks = { in: { driver: 'local', root: dirname(archive) }, out: { driver: 'local', root: output } };
  const { app, library, storage } = await startApp(disks);
  await import('@zip.js/zip.js');
  const to = { disk: storage.disk('out'), directory: '' };
  return () => app.get(library.StorageExtractor).extract(basename(archive), undefined, { to });
}

export async function yauzl({ archive, output }) {
  const { default: library } = await import('yauzl');
  return async () => {
    const zip = await promisify(library.open)(archive, { lazyEntries: true });
    for await (const entry of zip.eachEntry()) {
      const path = join(output, entry.fileName);
      await mkdir(dirname(path), { recursive: true });
      await pipeline(await promisify(zip.openReadStream.bind(zip))(entry), createWriteStream(path));
    }
  };
}

export async function unzipper({ archive, output }) {
  const { default: library } = await import('unzipper');
  return async () => void (await (await library.Open.file(archive)).extract({ path: output, concurrency: 16 }));
}
