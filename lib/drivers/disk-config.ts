import type { StorageDriver } from '../disk/storage-driver.js';

/** What every disk takes. */
export interface CommonDiskConfig {
  /** Confines the disk to one folder of its backend. */
  prefix?: string;
  readOnly?: boolean;
  /** The public URL of the backend's root, such as a CDN's. `url(path)` adds the prefix and the path to it. */
  url?: string;
}

/** Plain files below a folder. */
export interface LocalDiskConfig extends CommonDiskConfig {
  driver: 'local';
  /** Made at start-up if it is missing. */
  root: string;
}

/** Files in this process's memory. */
export interface MemoryDiskConfig extends CommonDiskConfig {
  driver: 'memory';
}

/** A backend of your own. */
export interface CustomDiskConfig extends CommonDiskConfig {
  driver: StorageDriver;
}

/** The configuration of one disk. */
export type DiskConfig = LocalDiskConfig | MemoryDiskConfig | CustomDiskConfig;
