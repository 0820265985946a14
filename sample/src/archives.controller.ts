import { Controller, Get, StreamableFile, UseGuards } from '@nestjs/common';
import { StorageArchiver, StorageService } from 'nestjs-storage-archiver';
import { DemoUserGuard, User } from './demo-user.guard.js';

@Controller('me')
@UseGuards(DemoUserGuard)
export class ArchivesController {
  constructor(
    private readonly storage: StorageService,
    private readonly archiver: StorageArchiver,
  ) {}

  @Get('archive.zip')
  async zip(@User() user: string): Promise<StreamableFile> {
    const stream = await this.archiver.createZip([{ directory: '' }], this.storage.scope(`users/${user}`));
    return new StreamableFile(stream, { type: 'application/zip', disposition: `attachment; filename="${user}.zip"` });
  }

  @Get('archive.tar.gz')
  async tarGz(@User() user: string): Promise<StreamableFile> {
    const stream = await this.archiver.createTar([{ directory: '' }], this.storage.scope(`users/${user}`), {
      gzip: true,
    });
    return new StreamableFile(stream, {
      type: 'application/gzip',
      disposition: `attachment; filename="${user}.tar.gz"`,
    });
  }
}
