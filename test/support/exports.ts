import { StorageExports } from 'nestjs-storage-archiver';
import { lastValueFrom } from 'rxjs';
import { onTestFinished } from 'vitest';
import { startRedis } from '../servers/redis.mjs';
import { start } from './app.js';
import { needs } from './programs.js';
import { readAny } from './readers.js';

export async function redisFor(context, port) {
  needs(context, 'redis-server');
  const redis = await startRedis(port);
  onTestFinished(() => redis.stop());
  return redis;
}

export async function startExports(config, options) {
  const app = await start(config, options);
  const exports = app.module.get(StorageExports);
  return { ...app, exports, ended: (id, owner = 'alice') => lastValueFrom(exports.watch(id, owner)) };
}

export async function entriesByVolume(disk, { volumes }) {
  const all = [];
  for (const { path } of volumes) all.push(await readAny(disk.get(path)));
  return all;
}
