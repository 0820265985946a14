// The encodings of a zip's times and extra fields.
import { NO_BYTES } from '../../../streams/chunks.js';

const FIRST_DOS_TIME = Date.UTC(1980, 0, 1);
const LAST_DOS_TIME = Date.UTC(2107, 11, 31, 23, 59, 58);
const NTFS_EPOCH = Date.UTC(1601, 0, 1);
const NTFS_TICKS_PER_MS = 10_000n;

/** The time in the low half and the date in the high. A date outside 1980 to 2107 stops at the edge. */
export function dosDateTime(date: Date, isLocal = false): number {
  const shifted = date.getTime() - (isLocal ? date.getTimezoneOffset() * 60_000 : 0);
  const at = new Date(Math.min(Math.max(shifted, FIRST_DOS_TIME), LAST_DOS_TIME));
  const day = ((at.getUTCFullYear() - 1980) << 9) | ((at.getUTCMonth() + 1) << 5) | at.getUTCDate();
  const time = (at.getUTCHours() << 11) | (at.getUTCMinutes() << 5) | (at.getUTCSeconds() >> 1);
  return day * 0x10000 + time;
}

/** The instant itself, free of time zones. Readers disagree on the sign of the Unix field, so it ends at 1970 and 2038. */
export function timeExtra(date: Date): Buffer {
  const seconds = Math.floor(date.getTime() / 1000);
  if (seconds < 0 || seconds >= 2 ** 31) return ntfsExtra(date);
  const field = extraField(0x5455, 5);
  field.writeUInt8(1, 4); // Only the modification time follows.
  field.writeUInt32LE(seconds, 5);
  return field;
}

function ntfsExtra(date: Date): Buffer {
  const field = extraField(0x000a, 32);
  field.writeUInt16LE(1, 8);
  field.writeUInt16LE(24, 10);
  const ticks = BigInt(Math.min(Math.max(date.getTime() - NTFS_EPOCH, 0), 9e14)) * NTFS_TICKS_PER_MS;
  for (const at of [12, 20, 28]) field.writeBigUInt64LE(ticks, at); // Modified, accessed and created.
  return field;
}

export function zip64Extra(values: number[]): Buffer {
  if (values.length === 0) return NO_BYTES;
  const field = extraField(0x0001, 8 * values.length);
  values.forEach((value, index) => field.writeBigUInt64LE(BigInt(value), 4 + 8 * index));
  return field;
}

/** WinZip's AE-2 with a 256-bit key. `method` is the compression beneath the encryption. */
export function aesExtra(method: number): Buffer {
  const field = extraField(0x9901, 7);
  field.writeUInt16LE(2, 4);
  field.write('AE', 6, 'latin1');
  field.writeUInt8(3, 8);
  field.writeUInt16LE(method, 9);
  return field;
}

function extraField(id: number, size: number): Buffer {
  const field = Buffer.allocUnsafe(4 + size).fill(0);
  field.writeUInt16LE(id, 0);
  field.writeUInt16LE(size, 2);
  return field;
}
