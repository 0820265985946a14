export const WRITERS = ['native', 'archiver'].flatMap((engine) =>
  ['zip', 'tar', 'tar.gz'].map((format) => ({ format, engine })),
);
