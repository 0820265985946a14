import { NO_BYTES, updateCrc } from '../../../streams/chunks.js';
import { runAhead } from '../../../streams/run-ahead.js';
import {
  type Block,
  blocksOf,
  type Compression,
  COMPRESSION_WINDOW,
  DEFAULT_LEVEL,
  deflateBlock,
  deflateWhole,
} from '../deflate/block-deflate.js';
import { END_OF_DEFLATE } from '../deflate/stored-blocks.js';
import type { FormatOptions, Member } from '../member.js';
import { CentralDirectory } from './central-directory.js';
import { ZipCipher } from './zip-cipher.js';
import { DEFLATED, ZipEntry } from './zip-records.js';

/** An entry on its way through the writer. */
interface Job {
  entry: ZipEntry;
  compression: Compression;
  cipher?: ZipCipher;
}

/** A small entry is one step. A streamed one is a head, its blocks and a tail. */
interface Step extends Block {
  kind: 'whole' | 'head' | 'block' | 'tail';
  job: Job;
}

/** Compresses ahead and in parallel, and writes in order. */
export async function* writeZip(members: AsyncIterable<Member>, options: FormatOptions): AsyncGenerator<Buffer> {
  const directory = new CentralDirectory();
  const steps = runAhead(stepsOf(members, options), (step) => prepare(step, options), COMPRESSION_WINDOW);
  let offset = 0;
  for await (const { kind, job, data } of steps) {
    const bytes = kind === 'block' ? seal(job, data) : Buffer.concat(RECORDS[kind](job, data));
    if (kind === 'whole' || kind === 'head') job.entry.offset = offset;
    if (kind === 'whole' || kind === 'tail') directory.add(job.entry);
    offset += bytes.length;
    yield bytes;
  }
  yield* directory.finish(offset, options);
}

async function* stepsOf(members: AsyncIterable<Member>, options: FormatOptions): AsyncGenerator<Step> {
  for await (const member of members) {
    const { body, target, store = options.store } = member;
    const compression = { level: store ? 0 : (options.zlib?.level ?? DEFAULT_LEVEL), isForced: store === false };
    const job = { entry: new ZipEntry(member, options, !Buffer.isBuffer(body)), compression };
    if (target !== undefined) yield { kind: 'whole', job: { ...job, compression: { level: 0 } }, data: Buffer.from(target) };
    else if (Buffer.isBuffer(body)) yield { kind: 'whole', job, data: body };
    else {
      yield { kind: 'head', job, data: NO_BYTES };
      for await (const block of blocksOf(body)) yield { kind: 'block', job, ...block };
      yield { kind: 'tail', job, data: NO_BYTES };
    }
  }
}

/** The slow half of a step. Steps start in order, which the CRC relies on, and end in any. */
async function prepare(step: Step, { password }: FormatOptions): Promise<Step> {
  const { kind, job, data } = step;
  const { entry, compression } = job;
  entry.crc = updateCrc(entry.crc, data);
  entry.size += data.length;
  if (kind === 'block') step.data = await deflateBlock(step, compression);
  if (kind === 'whole') {
    step.data = (await deflateWhole(data, compression)) ?? data;
    if (step.data !== data) entry.method = DEFLATED;
  }
  if (entry.isEncrypted && (kind === 'whole' || kind === 'head')) job.cipher = await ZipCipher.create(password!);
  return step;
}

const RECORDS: Record<Exclude<Step['kind'], 'block'>, (job: Job, data: Buffer) => Buffer[]> = {
  whole(job, data) {
    const payload = [tally(job, job.cipher?.header), seal(job, data), tally(job, job.cipher?.trailer())];
    return [job.entry.localHeader(), ...payload];
  },
  head: (job) => [job.entry.localHeader(), tally(job, job.cipher?.header)],
  tail: (job) => [seal(job, END_OF_DEFLATE), tally(job, job.cipher?.trailer()), job.entry.dataDescriptor()],
};

function seal(job: Job, data: Buffer): Buffer {
  return tally(job, job.cipher?.encrypt(data) ?? data);
}

function tally({ entry }: Job, stored = NO_BYTES): Buffer {
  entry.compressedSize += stored.length;
  return stored;
}
