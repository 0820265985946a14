import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { largeText, MiB, scratch } from '../support/fixtures.mjs';
import { measure } from '../support/measure.mjs';
import { memory, seconds, table, target } from '../support/report.mjs';
import { verify } from '../support/verify.mjs';

const WRITERS = new URL('../contenders/writers.mjs', import.meta.url);

export default async function oneLargeFile() {
  const [root, output] = [largeText(2048 * MiB), join(scratch, 'output')];
  const runs = [];
  for (const options of [{ format: 'zip' }, { format: 'tar' }, { format: 'tar.gz' }]) {
    const run = await measure(WRITERS, 'ours', { root, output, options });
    await verify(output, root);
    runs.push({ ...run, ...options });
  }
  table(
    'One 2 GiB file',
    runs.map((run) => ({ Format: run.format, Time: seconds(run), 'Peak memory': memory(run) })),
  );
  target(
    'one archive of a 2 GiB file stays under 200 MiB',
    runs.every(({ peakMiB }) => peakMiB < 200),
  );
  for (const path of [root, output]) rmSync(path, { recursive: true });
}
