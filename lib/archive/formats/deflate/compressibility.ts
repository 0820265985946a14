import { KiB } from '../../../streams/chunks.js';

const WINDOWS = 16;
const WINDOW_SIZE = 256;
const SAMPLE_SIZE = WINDOWS * WINDOW_SIZE;
// A sample of pure noise measures 7.955 bits a byte. Above this, Huffman coding could save 1.5% at most.
const NOISE_BITS = 7.84;

const PROBES = 2;
const PROBE_SIZE = 8;
const DEFLATE_REACH = 32 * KiB;

const counts = new Uint16Array(256);
const COUNT_TIMES_LOG = Float32Array.from({ length: SAMPLE_SIZE + 1 }, (_, count) => count && count * Math.log2(count));

/** Judges from a sample whether deflate would gain anything. The answer depends on the bytes alone. */
export function looksCompressible(bytes: Buffer): boolean {
  return bytes.length <= SAMPLE_SIZE || sampledEntropy(bytes) < NOISE_BITS || hasRepeats(bytes);
}

function sampledEntropy(bytes: Buffer): number {
  counts.fill(0);
  const stride = (bytes.length - WINDOW_SIZE) / (WINDOWS - 1);
  for (let window = 0; window < WINDOWS; window++) {
    const start = Math.floor(window * stride);
    for (let index = start; index < start + WINDOW_SIZE; index++) counts[bytes[index]!]!++;
  }
  let sum = 0;
  for (const count of counts) sum += COUNT_TIMES_LOG[count]!;
  return Math.log2(SAMPLE_SIZE) - sum / SAMPLE_SIZE;
}

/** Noise that repeats has evenly spread bytes, and still shrinks. */
function hasRepeats(bytes: Buffer): boolean {
  for (let probe = 1; probe <= PROBES; probe++) {
    const at = Math.floor(((bytes.length - PROBE_SIZE) * probe) / PROBES);
    const behind = bytes.subarray(Math.max(0, at - DEFLATE_REACH), at + PROBE_SIZE - 1);
    if (behind.includes(bytes.subarray(at, at + PROBE_SIZE))) return true;
  }
  return false;
}
