import { expect, test, vi } from 'vitest';
import { AppModule } from '../sample/src/app.module.js';
import { serve, tempFolder } from './support/app.js';
import { textsIn } from './support/readers.js';

function startSample() {
  vi.stubEnv('STORAGE_ROOT', tempFolder());
  return serve({ imports: [AppModule] });
}

test.each(['archive.zip', 'archive.tar.gz'])('GET /me/%s holds the files of the caller alone', async (file) => {
  const { url } = await startSample();
  const alice = await fetch(`${url}/me/${file}`, { headers: { 'x-demo-user': 'alice' } });
  expect(alice.headers.get('content-disposition')).toMatch(/^attachment/);
  expect(await textsIn(alice.body)).toMatchObject({
    'welcome.txt': 'These files belong to Alice.\n',
    'reports/报告.txt': '年度报告。\n',
  });
  const bob = await fetch(`${url}/me/${file}`, { headers: { cookie: 'theme=dark; demo-user=bob' } });
  expect(Object.keys(await textsIn(bob.body))).toEqual(['recipes/bread.md', 'welcome.txt']);
});

test.each([{}, { 'x-demo-user': 'carol' }, { 'x-demo-user': '../users/bob' }])('%j is not let in', async (headers) => {
  const { url } = await startSample();
  expect((await fetch(`${url}/me/archive.zip`, { headers })).status).toBe(401);
});
