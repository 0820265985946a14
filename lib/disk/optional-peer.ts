import { hasCode, messageOf, StorageError } from './storage-error.js';

/** Awaits the import of an optional peer. If it is not installed, the error says how to mend that. */
export async function loadPeer<Module>(loading: Promise<Module>, name: string, user: string): Promise<Module> {
  try {
    return await loading;
  } catch (cause) {
    if (!hasCode(cause, 'ERR_MODULE_NOT_FOUND', 'MODULE_NOT_FOUND') || !messageOf(cause).includes(name)) throw cause;
    throw new StorageError('MISSING_DEPENDENCY', `${user} needs ${name}. Run: npm install ${name}`, { cause });
  }
}
