import { createWriteStream } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { startLocalApp } from '../support/app.mjs';

export async function manyEntries({ root, output, count }) {
  const { archiver } = await startLocalApp(root);
  function* entries() {
    for (let index = 0; index < count; index++)
      yield { name: `orders/${index % 1000}/order-${index}.json`, content: `{"id":${index}}` };
  }
  return async () => pipeline(await archiver.createZip(entries()), createWriteStream(output));
}

/** Each reader takes about 1 MB a second, and each archive is written to `output` plus its number. */
export async function slowReaders({ root, output, count }) {
  const { archiver } = await startLocalApp(root);
  async function* slowly(chunks) {
    let owed = 0;
    for await (const chunk of chunks) {
      yield chunk;
      if ((owed += chunk.length / 1000) > 50) owed = await sleep(owed, 0);
    }
  }
  const download = async (_, index) =>
    pipeline(await archiver.createZip([{ directory: '' }]), slowly, createWriteStream(output + index));
  return async () => void (await Promise.all(Array.from({ length: count }, download)));
}
