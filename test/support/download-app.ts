import { Controller, Get, Query, Res } from '@nestjs/common';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import fastifyCompress from '@fastify/compress';
import compression from 'compression';
import { StorageDownloads, StorageModule, StorageService } from 'nestjs-storage-archiver';
import { serve, tempFolder } from './app.js';

export const ADAPTERS = ['express', 'fastify'];

@Controller()
class DownloadController {
  results = [];

  constructor(
    private readonly storage: StorageService,
    private readonly downloads: StorageDownloads,
  ) {}

  @Get('archive')
  async archive(@Res() res, @Query('q') query) {
    const { entries = [{ directory: '' }], ...options } = JSON.parse(query);
    this.results.push(await this.downloads.sendArchive(res, entries, this.storage.scope('users/1'), options));
  }

  @Get('file')
  async file(@Res() res, @Query('q') query) {
    const { path, ...options } = JSON.parse(query);
    this.results.push(await this.downloads.sendFile(res, path, this.storage.scope('users/1'), options));
  }
}

/** An application with CORS and compression, as many have, that serves one user's files. */
export async function startDownloads(adapter, config = { driver: 'local', root: tempFolder() }, options = {}) {
  const imports = [StorageModule.forRoot({ default: 'main', ...options, disks: { main: config, ...options.disks } })];
  const isFastify = adapter === 'fastify';
  const prepare = async (app) => {
    app.enableCors();
    await (isFastify
      ? app.register(fastifyCompress, { threshold: 0 })
      : app.use(compression({ threshold: 0, filter: () => true })));
  };
  const server = isFastify ? new FastifyAdapter({ forceCloseConnections: true }) : new ExpressAdapter();
  const app = await serve({ imports, controllers: [DownloadController] }, { adapter: server, prepare });
  const urlOf = (route, query) => `${app.url}/${route}?q=${encodeURIComponent(JSON.stringify(query))}`;
  const get = (route, query, headers, method) => fetch(urlOf(route, query), { headers, method });
  return {
    ...app,
    root: config.root,
    scope: app.disk.scope('users/1'),
    urlOf,
    get,
    results: app.module.get(DownloadController).results,
  };
}
