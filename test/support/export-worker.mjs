// A worker-only process on the built package. Usage: export-worker.mjs <JSON of { disks, queue, concurrency }>
import './loopback-only.mjs';
import { NestFactory } from '@nestjs/core';
import { StorageModule } from 'nestjs-storage-archiver';
import { bullmqQueue } from 'nestjs-storage-archiver/bullmq';

const { disks, queue, concurrency = 1 } = JSON.parse(process.argv[2]);
const module = StorageModule.forRoot({ default: 'main', disks, exports: { queue: bullmqQueue(queue), concurrency } });
const app = await NestFactory.createApplicationContext(module, { logger: false });
process.on('disconnect', () => app.close());
process.send('ready');
