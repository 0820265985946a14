import { aBoolean, aName, anInteger, checkConfig, isObject, required, rule } from '../disk/option-rules.js';
import { loadPeer } from '../disk/optional-peer.js';
import type { ExportQueue } from '../exports/export-backend.js';
import { BullmqBackend } from './bullmq-backend.js';

/** Options of {@link bullmqQueue}. */
export interface BullmqQueueOptions {
  /** A `redis://` URL, or ioredis options such as `{ host, port }`. */
  connection: string | object;
  /** The queue's name. Defaults to `storage-exports`. */
  name?: string;
  /** The prefix of its keys in Redis. Defaults to `bull`. */
  prefix?: string;
  /** With false, this process only starts, watches and cancels exports. Defaults to true. */
  worker?: boolean;
  /** How many milliseconds a worker may be silent before its jobs go to another. Defaults to 30,000. */
  stalledAfter?: number;
}

const RULES = {
  connection: required(
    rule('a redis:// URL or ioredis options', (value) => isObject(value) || /^rediss?:\/\//.test(`${value}`)),
  ),
  name: rule('a name without a colon', (value) => aName.test(value) && !`${value}`.includes(':')),
  prefix: aName,
  worker: aBoolean,
  stalledAfter: anInteger(500),
};

/** Puts exports on BullMQ, as the `exports.queue` option of StorageModule. Needs `bullmq` and `ioredis`. */
export function bullmqQueue(options: BullmqQueueOptions): ExportQueue {
  checkConfig(options, RULES, 'bullmqQueue');
  return {
    kind: 'bullmq',
    async connect(worker, settings) {
      const bullmq = await loadPeer(import('bullmq'), 'bullmq', 'bullmqQueue');
      const { Redis } = await loadPeer(import('ioredis'), 'ioredis', 'bullmqQueue');
      const { connection, name = 'storage-exports', prefix = 'bull', stalledAfter = 30_000 } = options;
      const open = (overrides: object): InstanceType<typeof Redis> => {
        if (typeof connection === 'string') return new Redis(connection, overrides);
        return connection instanceof Redis
          ? connection.duplicate(overrides)
          : new Redis({ ...connection, ...overrides });
      };
      return new BullmqBackend(
        { bullmq, open, name, prefix, stalledAfter, works: options.worker ?? true, ...settings },
        worker,
      );
    },
  };
}
