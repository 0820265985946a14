import { Body, Controller, Get, Post, Res, UseGuards } from '@nestjs/common';
import type { Response } from 'express';
import { StorageDownloads, StorageService } from 'nestjs-storage-archiver';
import { DemoUserGuard, User } from './demo-user.guard.js';

@Controller('me')
@UseGuards(DemoUserGuard)
export class ArchivesController {
  constructor(
    private readonly storage: StorageService,
    private readonly downloads: StorageDownloads,
  ) {}

  @Get('archive.zip')
  async zip(@User() user: string, @Res() res: Response): Promise<void> {
    const disk = this.storage.scope(`users/${user}`);
    await this.downloads.sendArchive(res, [{ directory: '' }], disk, { filename: `${user}.zip` });
  }

  @Get('archive.tar.gz')
  async tarGz(@User() user: string, @Res() res: Response): Promise<void> {
    const disk = this.storage.scope(`users/${user}`);
    await this.downloads.sendArchive(res, [{ directory: '' }], disk, { filename: `${user}.tar.gz` });
  }

  /** With a length, for a progress bar, and ranges, to resume after a drop. */
  @Get('everything.zip')
  async resumable(@User() user: string, @Res() res: Response): Promise<void> {
    const disk = this.storage.scope(`users/${user}`);
    await this.downloads.sendArchive(res, [{ directory: '' }], disk, { filename: `${user}.zip`, resumable: true });
  }

  /** The paths come from the client, and none can lead out of the scope. */
  @Post('selection')
  async selection(
    @User() user: string,
    @Body('paths') paths: string | string[] = [],
    @Body('format') format: string,
    @Res() res: Response,
  ): Promise<void> {
    const entries = [paths].flat().map((path) => ({ path }));
    const filename = format === 'tar.gz' ? 'selection.tar.gz' : 'selection.zip';
    await this.downloads.sendArchive(res, entries, this.storage.scope(`users/${user}`), { filename });
  }
}
