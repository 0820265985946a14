// Deflate that compresses nothing (RFC 1951, 3.2.4). Its length is known from the input's alone.
import { BLOCK_SIZE } from '../../../streams/chunks.js';

const MAX_STORED = 0xffff;
const HEADER_SIZE = 5;

/** An empty last block. It ends a stream of blocks, none of which then needs to know that it was the last. */
export const END_OF_DEFLATE: Buffer = Buffer.of(0x03, 0x00);

export function storedBlockLength(size: number): number {
  return size + HEADER_SIZE * Math.ceil(size / MAX_STORED);
}

/** The length of a whole stream of `size` bytes, framed one block at a time. */
export function storedStreamLength(size: number): number {
  const wholeBlocks = Math.floor(size / BLOCK_SIZE);
  return wholeBlocks * storedBlockLength(BLOCK_SIZE) + storedBlockLength(size % BLOCK_SIZE) + END_OF_DEFLATE.length;
}

export function storeBlock(block: Buffer): Buffer {
  const framed = Buffer.allocUnsafe(storedBlockLength(block.length));
  for (let from = 0, at = 0; from < block.length; from += MAX_STORED) {
    const length = Math.min(MAX_STORED, block.length - from);
    at = framed.writeUInt8(0, at);
    at = framed.writeUInt16LE(length, at);
    at = framed.writeUInt16LE(length ^ 0xffff, at);
    at += block.copy(framed, at, from, from + length);
  }
  return framed;
}
