import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { largeText, MiB, scratch, sourceTree } from '../support/fixtures.mjs';
import { inTurns, measure } from '../support/measure.mjs';
import { memory, seconds, table, target } from '../support/report.mjs';
import { digestsOfFolder } from '../support/verify.mjs';

const WRITERS = new URL('../contenders/writers.mjs', import.meta.url);
const READERS = new URL('../contenders/readers.mjs', import.meta.url);
const [archive, output] = [join(scratch, 'input.zip'), join(scratch, 'extracted')];

async function race(title, root) {
  await measure(WRITERS, 'yazl', { root, output: archive });
  const timed = (name) => async (round) => {
    const run = await measure(READERS, name, { archive, output: output + name + round });
    if (round === 0) assert.deepEqual(await digestsOfFolder(output + name + round), await digestsOfFolder(root));
    rmSync(output + name + round, { recursive: true });
    return run;
  };
  const runs = await inTurns(Object.fromEntries(['ours', 'yauzl', 'unzipper'].map((name) => [name, timed(name)])));
  table(
    title,
    Object.entries(runs).map(([name, run]) => ({ Reader: name, Time: seconds(run), 'Peak memory': memory(run) })),
  );
  const { ours, yauzl, unzipper } = runs;
  target(
    `${title}: no slower than either, under 200 MiB`,
    ours.ms <= Math.min(yauzl.ms, unzipper.ms) && ours.peakMiB < 200,
  );
}

export default async function extract() {
  await race('Extracting 8,000 source files', sourceTree());
  await race('Extracting one 200 MiB text file', largeText(200 * MiB));
}
