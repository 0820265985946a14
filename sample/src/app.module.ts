import { Module } from '@nestjs/common';
import { MulterModule } from '@nestjs/platform-express';
import { StorageModule, StorageService } from 'nestjs-storage-archiver';
import { ArchivesController } from './archives.controller.js';
import { DemoFiles } from './demo-files.service.js';
import { ExportsController } from './exports.controller.js';
import { FilesController } from './files.controller.js';
import { PageController } from './page.controller.js';
import { storageOptions } from './storage-options.js';
import { uploadOptions } from './upload-options.js';

@Module({
  imports: [
    StorageModule.forRootAsync({ useFactory: () => storageOptions(process.env) }),
    MulterModule.registerAsync({ inject: [StorageService], useFactory: uploadOptions }),
  ],
  controllers: [PageController, FilesController, ArchivesController, ExportsController],
  providers: [DemoFiles],
})
export class AppModule {}
