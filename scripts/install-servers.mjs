// Installs the test servers unless they are in place. They are too large to be dependencies of the package.
import { execSync } from 'node:child_process';
import { statSync } from 'node:fs';

const modified = (path) => statSync(`test/servers/${path}`, { throwIfNoEntry: false })?.mtimeMs ?? 0;

if (modified('node_modules/.package-lock.json') < modified('package-lock.json')) {
  execSync('npm ci --ignore-scripts --no-audit --no-fund --loglevel=error', { cwd: 'test/servers', stdio: 'inherit' });
}
