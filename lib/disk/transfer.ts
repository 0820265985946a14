import type { DerivedOperations } from './derived-operations.js';
import type { FileMetadata, PutOptions } from './filesystem.contract.js';
import type { StorageDriver } from './storage-driver.js';

const OTHERS_MAY_READ = 0o004;

interface End {
  disk: DerivedOperations & {
    driver: StorageDriver;
    getMetadata(path: string, signal?: AbortSignal): Promise<FileMetadata>;
  };
  path: string;
}

/** Copies a file by reading and writing it, with as much of its metadata as the target can hold. */
export async function transfer(source: End, target: End, signal: AbortSignal | undefined): Promise<void> {
  const { keepsMetadata, setVisibility } = target.disk.driver;
  // A download from GCS does not carry the custom metadata.
  const known =
    keepsMetadata && source.disk.driver.keepsMetadata ? await source.disk.getMetadata(source.path, signal) : undefined;
  const { file, body } = await source.disk.open(source.path, { signal });
  const options: PutOptions = { size: file.size, contentType: printable(file.contentType), signal };
  if (known) Object.assign(options, portableMetadata(known.etag === file.etag ? known : file));
  // A new local file is readable by all unless we say otherwise. A new object is private, and its bucket may refuse an ACL.
  const isPrivate = file.mode !== undefined && !(file.mode & OTHERS_MAY_READ);
  if (isPrivate && setVisibility && !keepsMetadata) options.visibility = 'private';
  await target.disk.put(target.path, body, options);
}

/** Other tools store keys and values that not every backend can. */
function portableMetadata({ cacheControl, contentEncoding, metadata }: FileMetadata): PutOptions {
  const entries = Object.entries(metadata ?? {}).map(([key, value]) => [
    key.toLowerCase().replace(/[^\w-]/g, '_'),
    printable(`${value}`) ?? '',
  ]);
  return { cacheControl: printable(cacheControl), contentEncoding, metadata: metadata && Object.fromEntries(entries) };
}

function printable(text: string | undefined): string | undefined {
  return text?.toWellFormed().replace(/[^ -~]+/g, encodeURIComponent) || undefined;
}
