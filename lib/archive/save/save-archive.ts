import { randomUUID } from 'node:crypto';
import type { Disk } from '../../disk/disk.js';
import { ignore } from '../../streams/abort.js';
import type { ArchiveEntries } from '../archive-entry.js';
import { ArchiveRun } from '../archive-run.js';
import { formatForPath, type SaveOptions, type SaveResult } from './save-options.js';
import { isSplit } from './volume-fill.js';
import { VolumePaths } from './volume-paths.js';
import { writeVolumes } from './write-volumes.js';

export async function saveArchive(
  entries: ArchiveEntries,
  { source, target }: { source: Disk; target: Disk },
  options: SaveOptions,
  shutdown: AbortSignal,
): Promise<SaveResult> {
  const paths = new VolumePaths(target, options.to.path, isSplit(options));
  const format = formatForPath(options.to.path, options);
  const earlier = await paths.countStored();
  // An earlier set of volumes must stay whole until the new one is, so the new one is then written beside it.
  const staging = earlier > 0 ? `.${randomUUID()}.tmp` : '';
  let begun = 0;
  const pathOf = (number: number): string => paths.pathOf((begun = number)) + staging;
  const isOwn = (disk: Disk, path: string): boolean =>
    (staging !== '' && path.endsWith(staging)) || paths.includes(disk, path, Math.max(earlier, begun));

  const run = new ArchiveRun(source, options, shutdown, { operation: 'save', format }, isOwn);
  const written = await writeVolumes(entries, run, { disk: target, format, pathOf });
  const volumes = written.map(({ size, entries: count }, index) => ({
    path: paths.pathOf(index + 1),
    size,
    entries: count,
  }));
  if (staging) {
    try {
      for (const { path } of volumes) await target.move(path + staging, path);
    } catch (error) {
      await target.delete(written.map(({ path }) => path)).catch(ignore);
      throw error;
    }
    await target.delete(Array.from({ length: earlier - volumes.length }, (_, index) => paths.pathOf(earlier - index)));
  }
  const { lastPath, skipped, renamed } = run.report;
  return { volumes, lastPath, skipped, renamed };
}
