import { NO_BYTES, updateCrc } from '../../../streams/chunks.js';
import { runAhead } from '../../../streams/run-ahead.js';
import { lengthOf, type Pieces } from '../coalesce.js';
import {
  type Block,
  blocksOf,
  type Compression,
  COMPRESSION_WINDOW,
  compressionOf,
  deflateBlock,
  deflateWhole,
} from '../deflate/block-deflate.js';
import { END_OF_DEFLATE } from '../deflate/stored-blocks.js';
import { type FormatOptions, isProbe, type Member, type SizeProbe } from '../member.js';
import { CentralDirectory } from './central-directory.js';
import { ZipCipher } from './zip-cipher.js';
import { DEFLATED, ZipEntry } from './zip-records.js';

/** An entry on its way through the writer. */
interface Job {
  entry: ZipEntry;
  /** Absent for a copy, whose bytes are compressed and measured already. */
  compression?: Compression;
  cipher?: ZipCipher;
}

/** A small entry is one step. A streamed one is a head, its blocks and a tail. */
interface Step extends Block {
  kind: 'whole' | 'head' | 'block' | 'tail';
  job: Job;
}

type Prepared = Pick<Step, 'kind' | 'job'> & { compressed: Pieces };

/** Compresses ahead and in parallel, and writes in order. */
export async function* writeZip(
  members: AsyncIterable<Member | SizeProbe>,
  options: FormatOptions,
): AsyncGenerator<Pieces> {
  const directory = new CentralDirectory();
  const steps = runAhead<Step | SizeProbe, Prepared | SizeProbe>(
    stepsOf(members, options),
    (step) => (isProbe(step) ? step : prepare(step, options)),
    COMPRESSION_WINDOW,
  );
  let offset = 0;
  try {
    for await (const step of steps) {
      if (isProbe(step)) {
        step(offset + directory.size);
        continue;
      }
      const { kind, job, compressed } = step;
      const { entry } = job;
      const [opens, closes] = [kind === 'whole' || kind === 'head', kind === 'whole' || kind === 'tail'];
      const pieces = job.cipher?.encryptPieces(compressed, closes) ?? compressed;
      if (job.compression) entry.compressedSize += lengthOf(pieces);
      if (opens) {
        entry.offset = offset;
        pieces.unshift(entry.localHeader());
      }
      if (kind === 'tail' && entry.isStreamed) pieces.push(entry.dataDescriptor());
      if (closes) directory.add(entry);
      if (directory.hasExcess) await directory.spill();
      offset += lengthOf(pieces);
      yield pieces;
    }
    for await (const page of directory.finish(offset, options)) yield [page];
  } finally {
    directory.discard();
  }
}

async function* stepsOf(
  members: AsyncIterable<Member | SizeProbe>,
  options: FormatOptions,
): AsyncGenerator<Step | SizeProbe> {
  for await (const member of members) {
    if (isProbe(member)) {
      yield member;
      continue;
    }
    const { body, target, copy } = member;
    const entry = new ZipEntry(member, options, !Buffer.isBuffer(body) && !copy);
    const job = { entry, compression: copy ? undefined : compressionOf(member, options) };
    if (target !== undefined)
      yield { kind: 'whole', job: { entry, compression: { level: 0 } }, data: Buffer.from(target) };
    else if (Buffer.isBuffer(body)) yield { kind: 'whole', job, data: body };
    else {
      yield { kind: 'head', job, data: NO_BYTES };
      for await (const block of blocksOf(body)) yield { kind: 'block', job, ...block };
      yield { kind: 'tail', job, data: NO_BYTES };
    }
  }
}

/** The slow half of a step. Steps start in order, which the CRC relies on, and end in any. */
async function prepare(step: Step, { password }: FormatOptions): Promise<Prepared> {
  const { kind, job, data } = step;
  const { entry, compression } = job;
  if (!compression) return { kind, job, compressed: [data] };
  entry.crc = updateCrc(entry.crc, data);
  entry.size += data.length;
  let compressed = kind === 'tail' ? [END_OF_DEFLATE] : [];
  if (kind === 'block') compressed = await deflateBlock(step, compression);
  if (kind === 'whole') {
    const deflated = await deflateWhole(data, compression);
    if (deflated) entry.method = DEFLATED;
    compressed = [deflated ?? data];
  }
  if (entry.isEncrypted && (kind === 'whole' || kind === 'head')) job.cipher = await ZipCipher.create(password!);
  return { kind, job, compressed };
}
