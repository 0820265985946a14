import type { ArchiveOptions } from './archive/archive-options.js';
import type { DiskConfig } from './drivers/disk-config.js';

/** The configuration of {@link StorageModule}. */
export interface StorageModuleOptions {
  /** The disk that is used where none is named. With a single disk, it may be left out. */
  default?: string;
  disks: Record<string, DiskConfig>;
  /** Defaults for every archive. */
  archiver?: ArchiveOptions;
}

/** What `useClass` and `useExisting` name in `forRootAsync`. */
export interface StorageOptionsFactory {
  createStorageOptions(): StorageModuleOptions | Promise<StorageModuleOptions>;
}
