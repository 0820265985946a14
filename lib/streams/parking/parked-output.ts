import { ignore, onAbort } from '../abort.js';
import { KiB, NO_BYTES } from '../chunks.js';
import { GuardedStream } from '../guarded-stream.js';
import type { Parking } from './parking.js';
import { SpillQueue } from '../spill-queue.js';

const PARK_AFTER_MS = 2000;
// Not a multiple of 512, where a tar would have to hold a byte back each time.
const SMALL_CHUNK = 64 * KiB - 1;

/**
 * An archive's bytes on their way to a reader who may stop. It then parks the archive, and moves what was already being
 * compressed out of memory. Those bytes cannot be made again, since names and offsets have been settled by them.
 */
export class ParkedOutput implements AsyncIterableIterator<Buffer> {
  /** Gives small copies, so that what a stalled socket holds keeps no large chunk alive. */
  givesSmallChunks = false;
  private readonly source: AsyncIterator<Buffer>;
  private readonly spilled = new SpillQueue();
  private readonly timer = setTimeout(() => void this.park(), PARK_AFTER_MS).unref();
  private rest = NO_BYTES;
  /** A step of the source that has been asked for, and not yet taken. */
  private pending: Promise<IteratorResult<Buffer>> | undefined;
  /** Counts the reader's calls, so that spilling stops when one comes. */
  private calls = 0;
  private isReaderWaiting = false;

  constructor(
    chunks: AsyncIterable<Buffer>,
    private readonly parking: Parking,
    private readonly lifetime: AbortSignal,
  ) {
    this.source = chunks[Symbol.asyncIterator]();
    onAbort(lifetime, () => {
      clearTimeout(this.timer);
      this.spilled.clear();
    });
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  async next(): Promise<IteratorResult<Buffer>> {
    this.calls++;
    this.isReaderWaiting = true;
    try {
      this.lifetime.throwIfAborted();
      if (!this.spilled.isEmpty) return { value: await this.spilled.shift() };
      this.parking.resume();
      if (this.rest.length === 0) {
        const step = await (this.pending ?? this.source.next());
        this.pending = undefined;
        if (step.done) return step;
        this.rest = step.value;
        this.parking.countRead(step.value.length);
      }
      return { value: this.takeFromRest() };
    } finally {
      this.isReaderWaiting = false;
      if (!this.lifetime.aborted) this.timer.refresh();
    }
  }

  async return(): Promise<IteratorResult<Buffer>> {
    this.source.return?.().catch(ignore);
    return { done: true, value: undefined };
  }

  private takeFromRest(): Buffer {
    const { rest, givesSmallChunks } = this;
    this.rest = givesSmallChunks && rest.length > SMALL_CHUNK ? rest.subarray(SMALL_CHUNK) : NO_BYTES;
    return givesSmallChunks ? Buffer.from(rest.subarray(0, SMALL_CHUNK)) : rest;
  }

  /** Takes whatever the stages still have. With their sources stopped, it then waits here until the reader is back. */
  private async park(): Promise<void> {
    if (this.isReaderWaiting) return;
    const { calls } = this;
    const isStillAway = (): boolean => this.calls === calls && !this.lifetime.aborted;
    this.parking.park();
    await this.spillRest();
    while (isStillAway() && (await this.spillNext(isStillAway)));
  }

  private spillRest(): Promise<void> {
    const { rest } = this;
    this.rest = NO_BYTES;
    return this.spilled.push(rest);
  }

  /** The end, a failure, or a chunk that comes once the reader is back stays pending for them. */
  private async spillNext(isStillAway: () => boolean): Promise<boolean> {
    const step = await (this.pending ??= this.source.next()).catch(ignore);
    if (!step || step.done || !isStillAway()) return false;
    this.pending = undefined;
    await this.spilled.push(step.value);
    return true;
  }
}

/** A stream over such bytes. */
export class ParkedStream extends GuardedStream {
  constructor(
    readonly output: ParkedOutput,
    lifetime: AbortController,
    chunks: AsyncIterable<Buffer> = output,
  ) {
    super(chunks, lifetime);
  }
}
