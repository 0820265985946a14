import { Module } from '@nestjs/common';
import { StorageModule } from 'nestjs-storage-archiver';
import { ArchivesController } from './archives.controller.js';
import { DemoFiles } from './demo-files.service.js';
import { storageOptions } from './storage-options.js';

@Module({
  imports: [StorageModule.forRootAsync({ useFactory: () => storageOptions(process.env) })],
  controllers: [ArchivesController],
  providers: [DemoFiles],
})
export class AppModule {}
