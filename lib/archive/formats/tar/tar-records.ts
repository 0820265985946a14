import { Header } from 'tar/header';
import { Pax } from 'tar/pax';
import type { MemberHeader } from '../member.js';

export const TAR_BLOCK = 512;

const TYPES = { file: 'File', directory: 'Directory', symlink: 'SymbolicLink' } as const;
const FITS_USTAR = /^[ -~]{0,99}$/;
// Size and time have eleven octal digits.
const OCTAL_LIMIT = 8 ** 11;

/** The blocks before an entry's data: a ustar header, after a pax one if a field does not fit. */
export function tarHeader({ type, name, date, mode, size = 0, target = '' }: MemberHeader): Buffer {
  const seconds = Math.floor(date.getTime() / 1000);
  const mtime = new Date(seconds * 1000);
  const block = Buffer.alloc(TAR_BLOCK);
  const [path, linkpath] = [name, target].map(forOldReaders);
  new Header({ type: TYPES[type], path, linkpath, mode, size, mtime, uid: 0, gid: 0 }).encode(block);

  const extended = {
    path: path === name ? undefined : name,
    linkpath: linkpath === target ? undefined : target,
    size: size < OCTAL_LIMIT ? undefined : size,
    mtime: seconds >= 0 && seconds < OCTAL_LIMIT ? undefined : mtime,
  };
  if (Object.values(extended).every((value) => value === undefined)) return block;
  return Buffer.concat([new Pax(extended).encode(), block]);
}

export function tarPadding(size: number): Buffer {
  return Buffer.alloc((TAR_BLOCK - (size % TAR_BLOCK)) % TAR_BLOCK);
}

export function tarEnding(): Buffer {
  return Buffer.alloc(2 * TAR_BLOCK);
}

/** A stand-in for readers that know no pax. Cut short, it must not come to end in a slash or in "..". */
function forOldReaders(text: string): string {
  return FITS_USTAR.test(text) ? text : `${text.replace(/[^ -~]/gu, '_').slice(0, 98)}_`;
}
