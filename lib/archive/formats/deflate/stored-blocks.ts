// Deflate that compresses nothing (RFC 1951, 3.2.4). Its length is known from the input's alone.
import { BLOCK_SIZE } from '../../../streams/chunks.js';
import type { Pieces } from '../coalesce.js';

const MAX_STORED = 0xffff;
const HEADER_SIZE = 5;

/** An empty last block. It ends a stream of blocks, none of which then needs to know that it was the last. */
export const END_OF_DEFLATE: Buffer = Buffer.of(0x03, 0x00);

export function storedBlockLength(size: number): number {
  return size + HEADER_SIZE * Math.ceil(size / MAX_STORED);
}

/** The length of `size` bytes that are framed one block at a time, without the ending. */
export function storedStreamLength(size: number): number {
  return Math.floor(size / BLOCK_SIZE) * storedBlockLength(BLOCK_SIZE) + storedBlockLength(size % BLOCK_SIZE);
}

export function storeBlock(block: Buffer): Pieces {
  const pieces = [];
  for (let from = 0; from < block.length; from += MAX_STORED) {
    const data = block.subarray(from, from + MAX_STORED);
    const header = Buffer.allocUnsafe(HEADER_SIZE);
    header.writeUInt8(0, 0); // Stored, and not the last.
    header.writeUInt16LE(data.length, 1);
    header.writeUInt16LE(data.length ^ 0xffff, 3);
    pieces.push(header, data);
  }
  return pieces;
}
