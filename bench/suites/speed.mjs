import { rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { largeText, MiB, photos, scratch, sizeOf, sourceTree } from '../support/fixtures.mjs';
import { inTurns, isInstalled, measure, shell } from '../support/measure.mjs';
import { memory, seconds, table, target, times } from '../support/report.mjs';
import { verify } from '../support/verify.mjs';

const WRITERS = new URL('../contenders/writers.mjs', import.meta.url);
const output = join(scratch, 'output.archive');

const library = (name, options) => (root) => measure(WRITERS, name, { root, output, options });
const command = (line) => (root) => shell(line, { cwd: root });

const ZIP = {
  ours: library('ours'),
  archiver: library('archiver'),
  yazl: library('yazl'),
  fflate: library('fflate'),
  'zip.js': library('zipJs'),
};
const TAR_GZ = { ours: library('ours', { format: 'tar.gz' }), archiver: library('archiver', { format: 'tar.gz' }) };
if (await isInstalled('zip')) ZIP['zip -6'] = command(`zip -6 -qrD '${output}' .`);
if (await isInstalled('pigz')) TAR_GZ['tar, pigz -6'] = command(`tar -cf - * | pigz -6 > '${output}'`);

async function race(title, root, writers, atLeast) {
  const timed = (write) => async (round) => {
    rmSync(output, { force: true });
    const run = await write(root);
    if (round === 0) await verify(output, root);
    return { ...run, size: statSync(output).size };
  };
  const runs = await inTurns(Object.fromEntries(Object.entries(writers).map(([name, write]) => [name, timed(write)])));
  const { ours, archiver } = runs;
  const rows = Object.entries(runs).map(([name, run]) => ({
    Writer: name,
    Time: seconds(run),
    Speed: times(archiver.ms / run.ms),
    Size: `${((100 * run.size) / archiver.size).toFixed(1)}%`,
    'Peak memory': memory(run),
    'Loop delay, p99': run.delayMs ? `${run.delayMs.toFixed(1)} ms` : '',
  }));
  table(`${title} (${Math.round(sizeOf(root) / MiB)} MiB)`, rows);
  target(
    `${title}: ${atLeast}x archiver, at most 2% larger`,
    archiver.ms / ours.ms >= atLeast && ours.size <= 1.02 * archiver.size,
  );
  target(`${title}: under 200 MiB, and under 20 ms of delay`, ours.peakMiB < 200 && ours.delayMs < 20);
  return runs;
}

async function raceSources(title, root, writers) {
  const { ours, 'zip -6': infoZip } = await race(title, root, writers, 2);
  if (infoZip) target(`${title}: no slower than zip -6`, ours.ms <= infoZip.ms);
}

export default async function speed() {
  await raceSources('8,000 source files of 1 KiB or more, zip', sourceTree(8000, 1024), ZIP);
  const { fflate: _, 'zip.js': __, ...quicker } = ZIP;
  await raceSources('8,000 source files of any size, zip', sourceTree(), quicker);
  await race('One text file, zip', largeText(200 * MiB), ZIP, 1.8);
  await race('One text file, tar.gz', largeText(200 * MiB), TAR_GZ, 1.8);
  await race('150 incompressible files, zip', photos(150, 2 * MiB), ZIP, 10);
}
