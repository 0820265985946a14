import { invalidOption } from '../../disk/option-rules.js';
import { isArchiverFormat, writeWithArchiver } from './archiver-writer.js';
import { writeJson } from './json-writer.js';
import type { FormatOptions, FormatWriter } from './member.js';
import { neverAtBlockEnd, withSizes } from './tar-stages.js';

/** The writer for a format. Refuses options that the format would have to ignore at the caller's risk. */
export async function writerFor(format: string, options: FormatOptions): Promise<FormatWriter> {
  if (options.password !== undefined) throw invalidOption('"password" is not available');
  if (format === 'json') return writeJson;
  if (format === 'tar' || format === 'tar.gz') return tarWriter({ ...options, gzip: options.gzip || format !== 'tar' });
  if (await isArchiverFormat(format)) return (members, signal) => writeWithArchiver(members, format, options, signal);
  throw invalidOption(`${JSON.stringify(format)} is not zip, tar, tar.gz, json or a format registered with archiver`);
}

function tarWriter(options: FormatOptions): FormatWriter {
  return (members, signal) => {
    const tar = writeWithArchiver(withSizes(members), 'tar', options, signal);
    return options.gzip ? tar : neverAtBlockEnd(tar);
  };
}
