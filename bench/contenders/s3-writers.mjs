import { once } from 'node:events';
import { createWriteStream } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import { startApp } from '../support/app.mjs';

export async function ours({ config, output }) {
  const { archiver } = await startApp({ s3: config });
  return async () => pipeline(await archiver.createZip([{ directory: '' }]), createWriteStream(output));
}

/** One object at a time, which is the way that does not run out of sockets. */
export async function archiver({ config, output }) {
  const { default: create } = await import('archiver');
  const { GetObjectCommand, ListObjectsV2Command, S3Client } = await import('@aws-sdk/client-s3');
  const client = new S3Client({ ...config, region: 'us-east-1' });
  return async () => {
    const archive = create('zip', { zlib: { level: 6 } });
    const written = pipeline(archive, createWriteStream(output));
    for (const { Key } of (await client.send(new ListObjectsV2Command({ Bucket: config.bucket }))).Contents) {
      archive.append((await client.send(new GetObjectCommand({ Bucket: config.bucket, Key }))).Body, { name: Key });
      await once(archive, 'entry');
    }
    await Promise.all([archive.finalize(), written]);
  };
}

export async function save({ config, directory, path }) {
  const { archiver } = await startApp({ s3: config });
  return () => archiver.save([{ directory }], undefined, { to: { path } });
}
