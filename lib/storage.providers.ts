import type { FactoryProvider } from '@nestjs/common';
import { StorageArchiver } from './archive/storage-archiver.service.js';
import { FilesystemContract } from './disk/filesystem.contract.js';
import { DiskRegistry } from './disk-registry.js';
import { diskToken } from './inject-disk.decorator.js';
import { StorageService } from './storage.service.js';

export function diskProvider(name: string): FactoryProvider {
  return { provide: diskToken(name), inject: [DiskRegistry], useFactory: (disks: DiskRegistry) => disks.get(name) };
}

/** What every application can inject. */
export const SERVICES: FactoryProvider[] = [
  { provide: StorageService, inject: [DiskRegistry], useFactory: (disks: DiskRegistry) => new StorageService(disks) },
  { provide: FilesystemContract, inject: [DiskRegistry], useFactory: (disks: DiskRegistry) => disks.get() },
  {
    provide: StorageArchiver,
    inject: [FilesystemContract, DiskRegistry],
    useFactory: (disk: FilesystemContract, { options }: DiskRegistry) =>
      new StorageArchiver(disk, options.archiver ?? {}),
  },
];
