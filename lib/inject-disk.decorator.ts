import { Inject } from '@nestjs/common';
import { FilesystemContract } from './disk/filesystem.contract.js';

export function diskToken(name: string): string {
  return `StorageDisk(${name})`;
}

/** Injects the named disk, or the default one. Under `forRootAsync`, a name needs `StorageModule.forFeature(name)`. */
export function InjectDisk(name?: string): PropertyDecorator & ParameterDecorator {
  return Inject(name === undefined ? FilesystemContract : diskToken(name));
}
