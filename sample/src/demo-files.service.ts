import { Injectable, type OnModuleInit } from '@nestjs/common';
import { StorageService } from 'nestjs-storage-archiver';

const sales = Array.from({ length: 80_000 }, (_, row) => `${row + 1},item-${row % 97},${(row * 37) % 1000}\n`);

const FILES_OF_USER: Record<string, Record<string, string>> = {
  alice: {
    'welcome.txt': 'These files belong to Alice.\n',
    'notes/ideas 💡.md': '# Ideas\n\n- Stream everything.\n',
    'reports/sales.csv': `order,item,price\n${sales.join('')}`,
    'reports/отчёт.txt': 'Отчёт за год.\n',
    'reports/报告.txt': '年度报告。\n',
  },
  bob: {
    'welcome.txt': 'These files belong to Bob.\n',
    'recipes/bread.md': '# Bread\n\nFlour, water, salt and time.\n',
  },
};

/** Gives each demo user a few files, unless they have some. */
@Injectable()
export class DemoFiles implements OnModuleInit {
  constructor(private readonly storage: StorageService) {}

  async onModuleInit(): Promise<void> {
    for (const [user, files] of Object.entries(FILES_OF_USER)) {
      const disk = this.storage.scope(`users/${user}`);
      if ((await disk.allFiles()).length > 0) continue;
      for (const [path, text] of Object.entries(files)) await disk.put(path, text);
    }
  }
}
