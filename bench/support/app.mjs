/** The built package in a real Nest application, as its users run it. */
export async function startApp(disks, options = {}) {
  const { NestFactory } = await import('@nestjs/core');
  const library = await import('nestjs-storage-archiver');
  const module = library.StorageModule.forRoot({ default: Object.keys(disks)[0], disks, ...options });
  const app = await NestFactory.createApplicationContext(module, { logger: false, abortOnError: false });
  return { app, library, storage: app.get(library.StorageService), archiver: app.get(library.StorageArchiver) };
}

export const startLocalApp = (root) => startApp({ local: { driver: 'local', root } });
