import { updateCrc } from '../../../streams/chunks.js';
import { runAhead } from '../../../streams/run-ahead.js';
import { type Block, blocksOf, COMPRESSION_WINDOW, deflateBlock } from '../deflate/block-deflate.js';
import { END_OF_DEFLATE } from '../deflate/stored-blocks.js';

// RFC 1952: the magic number, deflate, no flags, no time, no extra flags, Unix.
const HEADER = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 3];

/** Compresses blocks in parallel into a single gzip member. */
export async function* gzip(chunks: AsyncIterable<Buffer>, level: number): AsyncGenerator<Buffer> {
  let [crc, size] = [0, 0];
  async function compress(block: Block): Promise<Buffer> {
    const isFirst = size === 0;
    crc = updateCrc(crc, block.data);
    size += block.data.length;
    const deflated = await deflateBlock(block, { level });
    // The header waits for the first block, so that an early failure comes before any byte.
    return isFirst ? Buffer.concat([Buffer.from(HEADER), deflated]) : deflated;
  }
  yield* runAhead(blocksOf(chunks), compress, COMPRESSION_WINDOW);

  const trailer = Buffer.alloc(8);
  trailer.writeUInt32LE(crc, 0);
  trailer.writeUInt32LE(size % 2 ** 32, 4);
  yield Buffer.concat([END_OF_DEFLATE, trailer]);
}
