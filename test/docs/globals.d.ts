// What the examples in the manual take for granted.
import type { Type } from '@nestjs/common';
import type { Response } from 'express';
import type * as library from 'nestjs-storage-archiver';

declare global {
  const storage: library.StorageService;
  const archiver: library.StorageArchiver;
  const downloads: library.StorageDownloads;
  const extractor: library.StorageExtractor;
  const storageExports: library.StorageExports;
  const disk: library.FilesystemContract;
  const res: Response;
  const user: { id: string };
  const AppModule: Type;
}
