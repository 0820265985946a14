import type { FilesystemContract } from './disk/filesystem.contract.js';
import type { DiskRegistry } from './disk-registry.js';

/** Hands out the application's disks. */
export class StorageService {
  /** @internal */
  constructor(private readonly disks: DiskRegistry) {}

  /** The named disk, or the default one. Throws UNKNOWN_DISK for a name that is not configured. */
  disk(name?: string): FilesystemContract {
    return this.disks.get(name);
  }

  /** One folder of a disk, as a disk. No call on it can reach anything outside that folder. */
  scope(prefix: string, diskName?: string): FilesystemContract {
    return this.disk(diskName).scope(prefix);
  }
}
