import {
  BODY_KINDS,
  bytesOf,
  discard,
  holdErrors,
  isFileBody,
  isInMemory,
  readBody,
  wrongLength,
} from '../disk/body.js';
import { fromSourceError } from '../disk/error-mapping.js';
import type { FileBody } from '../disk/filesystem.contract.js';
import { pathError } from '../disk/storage-error.js';
import { orAbort } from '../streams/abort.js';
import { BLOCK_SIZE, type Bytes, inBlocks, NO_BYTES, wholeIfSmall } from '../streams/chunks.js';
import { nextTurnIfDue } from '../streams/time-slice.js';
import type { ArchiveReport } from './archive-report.js';
import type { Member } from './formats/member.js';
import { Names } from './names.js';
import type { Opened } from './read-ahead.js';
import type { ArchiveContext } from './select.js';
import { headerOf } from './selected.js';

/** Hands each entry to the writer in its turn, named and with its content open, and keeps the report. */
export async function* toMembers(entries: AsyncIterable<Opened>, context: ArchiveContext): AsyncGenerator<Member> {
  const { options, report } = context;
  const names = new Names(options, report.renamed);
  const now = new Date();
  for await (const entry of entries) {
    await nextTurnIfDue();
    if (entry.content !== undefined) await openContent(entry, context);
    const { type, path, size, error, body = NO_BYTES } = entry;
    if (error) report.skipOrFail(path ?? entry.name, error);
    const name = error ? undefined : names.assign(entry.name);
    if (name === undefined) {
      report.forecast.add(size, -1);
      continue;
    }
    const bytesBefore = report.bytes;
    const isWhole = Buffer.isBuffer(body) && body.length <= BLOCK_SIZE;
    if (isWhole) report.bytes += body.length;
    yield Object.assign(headerOf(entry, name, now), { body: isWhole ? body : counted(body, report) });
    report.revise(size, report.bytes - bytesBefore);
    report.addEntry({ name, type, size: report.bytes - bytesBefore, path });
  }
  report.announce();
}

async function* counted(body: Bytes, report: ArchiveReport): AsyncGenerator<Buffer> {
  for await (const chunk of Buffer.isBuffer(body) ? inBlocks(body, BLOCK_SIZE) : body) {
    await nextTurnIfDue();
    report.bytes += chunk.length;
    report.announce();
    yield chunk;
  }
}

async function openContent(entry: Opened, { report, signal, waitingStreams }: ArchiveContext): Promise<void> {
  const { name, content, size } = entry;
  try {
    const source: FileBody =
      typeof content === 'function' ? await orAbort(Promise.resolve(content()), signal, discard) : content!;
    if (!isFileBody(source)) throw pathError('INVALID_OPTION', name, `the content function must give ${BODY_KINDS}`);
    holdErrors(source);
    waitingStreams.delete(source);
    entry.body = isInMemory(source) ? bytesOf(source) : await wholeIfSmall(readBody(source, name, { size, signal }));
    if (!Buffer.isBuffer(entry.body)) return;
    if (size !== undefined && size !== entry.body.length) throw wrongLength(name, size, entry.body.length);
    report.revise(size, (entry.size = entry.body.length));
  } catch (error) {
    signal.throwIfAborted();
    entry.error = fromSourceError(error, name);
  }
}
