import type { MulterModuleOptions } from '@nestjs/platform-express';
import { randomUUID } from 'node:crypto';
import { multerStorage, type StorageService } from 'nestjs-storage-archiver';
import type { SignedInRequest } from './demo-user.guard.js';

/** Files go straight into the user's scope. An archive to import waits outside it, under a name of ours. */
export function uploadOptions(storage: StorageService): MulterModuleOptions {
  return {
    limits: { fileSize: 2 ** 30 },
    storage: multerStorage<SignedInRequest>({
      disk: ({ user }, { fieldname }) => storage.scope(fieldname === 'archive' ? 'incoming' : `users/${user}`),
      path: (_, { fieldname, originalname }) => (fieldname === 'archive' ? randomUUID() : originalname),
    }),
  };
}
