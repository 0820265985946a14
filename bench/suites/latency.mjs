import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { startProxy } from '../../test/servers/proxy.mjs';
import { s3Config, startServer } from '../../test/servers/servers.mjs';
import { startApp } from '../support/app.mjs';
import { filesBelow } from '../support/files.mjs';
import { scratch, sourceTree } from '../support/fixtures.mjs';
import { inTurns, measure } from '../support/measure.mjs';
import { seconds, table, target, times } from '../support/report.mjs';
import { verify } from '../support/verify.mjs';

const WRITERS = new URL('../contenders/s3-writers.mjs', import.meta.url);

export default async function latency() {
  const [root, output, server] = [sourceTree(300), join(scratch, 'output'), await startServer('s3')];
  const { storage, app } = await startApp({ s3: s3Config(server.endpoint) });
  for (const path of filesBelow(root)) await storage.disk().put(path, readFileSync(join(root, path)));
  const proxy = Object.assign(await startProxy(server.endpoint), { rule: () => ({ delay: 50 }) });

  const timed = (name) => async () => {
    const run = await measure(WRITERS, name, { config: s3Config(proxy.endpoint), output });
    await verify(output, root);
    return run;
  };
  const runs = await inTurns({ ours: timed('ours'), archiver: timed('archiver') });
  const rows = Object.entries(runs).map(([name, run]) => ({
    Writer: name,
    Time: seconds(run),
    Speed: times(runs.archiver.ms / run.ms),
  }));
  table('300 small objects on the S3 server, behind 50 ms of latency', rows);
  target('300 objects behind latency: 10x archiver', runs.archiver.ms / runs.ours.ms >= 10);
  proxy.stop();
  await Promise.all([app.close(), server.stop()]);
}
