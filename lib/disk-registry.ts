import type { OnApplicationShutdown } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { checkModuleOptions, diskSubject } from './check-options.js';
import { Disk } from './disk/disk.js';
import type { StorageDriver } from './disk/storage-driver.js';
import { StorageError } from './disk/storage-error.js';
import { createDriver } from './drivers/create-driver.js';
import type { StorageModuleOptions } from './storage-options.js';

/** The disks of one application. */
export class DiskRegistry implements OnApplicationShutdown {
  private readonly disks = new Map<string, Disk>();
  private readonly locations = new Map<StorageDriver, string>();

  private constructor(readonly options: StorageModuleOptions) {}

  static async create(options: StorageModuleOptions): Promise<DiskRegistry> {
    checkModuleOptions(options);
    const registry = new DiskRegistry(options);
    for (const [name, config] of Object.entries(options.disks)) {
      const driver = await createDriver(config, diskSubject(name));
      const location = registry.locations.get(driver) ?? driver.location ?? `${randomUUID()}:`;
      registry.locations.set(driver, location);
      const whole = new Disk({ name, driver, location, publicUrl: config.url }, '', config.readOnly);
      registry.disks.set(name, config.prefix ? whole.scope(config.prefix) : whole);
    }
    return registry;
  }

  get names(): string[] {
    return [...this.disks.keys()];
  }

  get(name = this.options.default ?? this.names[0]!): Disk {
    const disk = this.disks.get(name);
    if (disk) return disk;
    throw new StorageError(
      'UNKNOWN_DISK',
      `${diskSubject(name)} is not configured. There are: ${this.names.join(', ')}`,
    );
  }

  async onApplicationShutdown(): Promise<void> {
    const drivers = [...this.locations.keys()];
    this.locations.clear();
    await Promise.all(drivers.map(async (driver) => driver.close?.()));
  }
}
