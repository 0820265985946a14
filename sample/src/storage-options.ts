import { fileURLToPath } from 'node:url';
import type { StorageModuleOptions } from 'nestjs-storage-archiver';

export function storageOptions(env: NodeJS.ProcessEnv): StorageModuleOptions {
  const root = env.STORAGE_ROOT ?? fileURLToPath(new URL('../storage', import.meta.url));
  return { disks: { files: { driver: 'local', root } } };
}
