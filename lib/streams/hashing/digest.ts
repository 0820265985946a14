import type { IHasher } from 'hash-wasm';
import { createHash } from 'node:crypto';
import { ignore } from '../abort.js';
import { MiB, updateCrc } from '../chunks.js';
import { HashThread, PIECE_SIZE } from './hash-thread.js';

export type HashAlgorithm = 'md5' | 'sha1' | 'sha256';
export type Algorithm = HashAlgorithm | 'crc32' | 'crc32c' | 'crc64nvme';

// Below this, the trip to another thread costs more than it saves.
const LARGEST_ON_MAIN_THREAD = MiB;
const PIECES_UNDER_WAY = 4;

const calculators: Partial<Record<Algorithm, IHasher>> = {};

/** Running checksums. `finish` gives them in base64, and must be called even if they are no longer wanted. */
export interface Digest {
  update(chunk: Buffer): Promise<void> | void;
  finish(): Promise<string[]> | string[];
}

/** A CRC runs at well over 1 GB/s, and so stays on the main thread. */
export async function startDigest(algorithm: Algorithm, size: number): Promise<Digest> {
  if (algorithm === 'crc32') return zlibCrc();
  if (algorithm === 'crc32c' || algorithm === 'crc64nvme') return wasmCrc(algorithm);
  return startHashes([algorithm], size);
}

export async function digestOfWhole(algorithm: Algorithm, bytes: Buffer): Promise<string> {
  // With no other download in between, there is no state to save and load, which costs as much as a small file's CRC.
  const calculator = calculators[algorithm];
  if (calculator) return resultOf(calculator.init().update(bytes));
  const digest = await startDigest(algorithm, bytes.length);
  await digest.update(bytes);
  return (await digest.finish())[0]!;
}

export async function startHashes(algorithms: HashAlgorithm[], size: number): Promise<Digest> {
  const thread = size > LARGEST_ON_MAIN_THREAD ? await HashThread.get() : undefined;
  if (thread) return onThread(thread, algorithms);
  const hashes = algorithms.map((algorithm) => createHash(algorithm));
  return {
    update: (chunk) => hashes.forEach((hash) => hash.update(chunk)),
    finish: () => hashes.map((hash) => hash.digest('base64')),
  };
}

function onThread(thread: HashThread, algorithms: HashAlgorithm[]): Digest {
  const id = thread.begin();
  const underWay: Promise<void>[] = [];
  return {
    async update(chunk) {
      for (let at = 0; at < chunk.length; at += PIECE_SIZE) {
        // If the thread has stopped, `finish` says so.
        underWay.push(thread.update(id, algorithms, chunk.subarray(at, at + PIECE_SIZE)).catch(ignore));
        if (underWay.length > PIECES_UNDER_WAY) await underWay.shift();
      }
    },
    finish: () => thread.finish(id, algorithms),
  };
}

function zlibCrc(): Digest {
  let crc = 0;
  return {
    update: (chunk) => void (crc = updateCrc(crc, chunk)),
    finish: () => [Buffer.from(crc.toString(16).padStart(8, '0'), 'hex').toString('base64')],
  };
}

/** One instance serves every download, since making one costs more than a small file does. Each keeps its own state. */
async function wasmCrc(algorithm: 'crc32c' | 'crc64nvme'): Promise<Digest> {
  const calculator = (calculators[algorithm] ??= await createCalculator(algorithm));
  let state = calculator.init().save();
  return {
    update: (chunk) => void (state = calculator.load(state).update(chunk).save()),
    finish: () => [resultOf(calculator.load(state))],
  };
}

function resultOf(calculator: IHasher): string {
  return Buffer.from(calculator.digest('binary')).toString('base64');
}

async function createCalculator(algorithm: 'crc32c' | 'crc64nvme'): Promise<IHasher> {
  // The package's main file holds every algorithm, and stalls the event loop while it loads.
  const loaded = await (algorithm === 'crc32c'
    ? import('hash-wasm/dist/crc32.umd.min.js')
    : import('hash-wasm/dist/crc64.umd.min.js'));
  // Node finds no named exports in a UMD file, and bundlers may find no default one.
  const { createCRC32, createCRC64 } = loaded.default ?? loaded;
  // The polynomials, reversed.
  return algorithm === 'crc32c' ? createCRC32(0x82f63b78) : createCRC64('9a6c9329ac4bc9b5');
}
