import {
  BadRequestException,
  Controller,
  Get,
  Post,
  Query,
  Res,
  UploadedFile,
  UploadedFiles,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import { FileInterceptor, FilesInterceptor } from '@nestjs/platform-express';
import type { Response } from 'express';
import {
  type ExtractResult,
  StorageDownloads,
  StorageExtractor,
  StorageService,
  type StoredFile,
} from 'nestjs-storage-archiver';
import { DemoUserGuard, User } from './demo-user.guard.js';

@Controller('me')
@UseGuards(DemoUserGuard)
export class FilesController {
  constructor(
    private readonly storage: StorageService,
    private readonly downloads: StorageDownloads,
    private readonly extractor: StorageExtractor,
  ) {}

  @Get('files')
  async list(@User() user: string): Promise<{ path: string; size: number; lastModified: Date }[]> {
    const files = [];
    for await (const { path, size, lastModified } of this.storage
      .scope(`users/${user}`)
      .list('', { recursive: true })) {
      files.push({ path, size, lastModified });
    }
    return files;
  }

  @Get('file')
  async download(@User() user: string, @Query('path') path: string, @Res() res: Response): Promise<void> {
    await this.downloads.sendFile(res, path, this.storage.scope(`users/${user}`));
  }

  @Post('files')
  @UseInterceptors(FilesInterceptor('files'))
  upload(@UploadedFiles() files: StoredFile[] = []): string[] {
    return files.map(({ path }) => path);
  }

  @Post('import')
  @UseInterceptors(FileInterceptor('archive'))
  async import(@User() user: string, @UploadedFile() archive?: StoredFile): Promise<ExtractResult> {
    if (!archive) throw new BadRequestException('Send a zip or tar in the field "archive"');
    const incoming = this.storage.scope('incoming');
    try {
      return await this.extractor.extract(archive.path, incoming, {
        to: {
          disk: this.storage.scope(`users/${user}`),
          directory: archive.originalname.replace(/(\.tar)?\.\w+$/, ''),
        },
        ignore: ['__MACOSX', '.DS_Store'],
        limits: { maxEntries: 10_000, maxTotalSize: 2 ** 31 },
      });
    } finally {
      await incoming.delete(archive.path);
    }
  }
}
