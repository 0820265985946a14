import { IncomingMessage } from 'node:http';
import { Readable } from 'node:stream';
import { timedOut } from '../../common/retry.js';
import { ignore, onAbort } from '../../streams/abort.js';
import { bytesOf } from '../body.js';

/**
 * Takes a small body in one go, at a fraction of the cost of iterating it. Unless exactly `length` bytes come, it gives
 * a stream that replays what happened, for the usual healing to take up.
 */
export function takeSmallBody(
  body: Readable,
  length: number,
  timeout: number | undefined,
  signal: AbortSignal | undefined,
): Promise<Buffer | Readable> {
  return new Promise((resolve) => {
    const chunks: Buffer[] = [];
    let received = 0;
    let failure: unknown;
    const clock = timeout === undefined ? undefined : setTimeout(() => stop(timedOut(timeout)), timeout);
    let detach = ignore;

    function stop(error: unknown): void {
      failure ??= error;
      body.destroy();
      settle();
    }

    async function* replay(): AsyncGenerator<Buffer> {
      yield* chunks;
      if (failure) throw failure;
    }

    function settle(): void {
      clearTimeout(clock);
      detach();
      body.off('close', settle);
      if (received === length && !failure) resolve(joined(chunks, body));
      else resolve(Readable.from(replay(), { objectMode: false, highWaterMark: 0 }));
    }

    body.on('error', stop).once('end', settle).once('close', settle);
    body.on('data', (chunk: Uint8Array | string) => {
      chunks.push(bytesOf(chunk));
      received += chunks.at(-1)!.length;
      clock?.refresh();
      if (received > length) stop(undefined);
    });
    detach = onAbort(signal, () => stop(signal?.reason));
  });
}

/** A driver may use its chunk again, as an HTTP response does not. One that is part of a larger buffer keeps that alive. */
function joined(chunks: Buffer[], body: Readable): Buffer {
  const [first] = chunks;
  const isOurs = chunks.length === 1 && body instanceof IncomingMessage && first!.length === first!.buffer.byteLength;
  return isOurs ? first! : Buffer.concat(chunks);
}
