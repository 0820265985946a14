export { InjectDisk } from './inject-disk.decorator.js';
export type { StorageModuleOptions, StorageOptionsFactory } from './storage-options.js';
export { StorageModule, type StorageModuleAsyncOptions } from './storage.module.js';
export { StorageService } from './storage.service.js';

export * from './disk/filesystem.contract.js';
export type {
  DriverEntry,
  DriverFailure,
  DriverFile,
  DriverListOptions,
  DriverRead,
  Patience,
  StorageDriver,
} from './disk/storage-driver.js';
export {
  type PathFailure,
  StorageError,
  type StorageErrorCode,
  type StorageErrorOptions,
} from './disk/storage-error.js';
export type * from './drivers/disk-config.js';

export type * from './archive/archive-entry.js';
export type { ArchiveFormat, ArchiveOptions, CreateOptions } from './archive/archive-options.js';
export type {
  ArchivedEntry,
  ArchiveProgress,
  ArchiveResult,
  ProgressCount,
  RenamedEntry,
} from './archive/archive-report.js';
export type { ArchiveStream } from './archive/archive-stream.js';
export { StorageArchiver } from './archive/storage-archiver.service.js';
export type { ArchivePlan } from './archive/plan/archive-plan.js';
export type { CrcStore } from './archive/plan/crc-cache.js';

export type { HttpResponse } from './http/http-exchange.js';
export * from './http/multer-storage.js';
export * from './http/storage-downloads.service.js';
export type { SignedUrlOptions } from './http/url-signer.js';
