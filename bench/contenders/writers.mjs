import { createWriteStream } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import { startLocalApp } from '../support/app.mjs';

export async function ours({ root, output, options }) {
  const { archiver } = await startLocalApp(root);
  return async () =>
    pipeline(await archiver.create([{ directory: '' }], undefined, options), createWriteStream(output));
}
