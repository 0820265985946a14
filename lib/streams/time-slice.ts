// Not the globals, which a test's fake timers replace.
import { performance } from 'node:perf_hooks';
import { setImmediate } from 'node:timers';

const SLICE_MS = 2;
// What a waiter starts, such as a read from a socket, is done later in the turn, where no check of the time sees it.
const WOKEN_PER_TURN = 8;
// A chunk of a large file costs more than a small file does, so fewer of those go in a short turn.
const CHUNKS_PER_SHORT_TURN = 3;

let current: { start: number } | undefined;
const waiting: { wake(): void; isChunk: boolean }[] = [];

/**
 * Work that never waits for I/O would hold the event loop for as long as it lasts. Such work awaits this while it is
 * defined, which it is once the process has spent its slice of the loop's current turn.
 */
export function nextTurnIfDue(now = performance.now()): Promise<void> | undefined {
  return waitIfDue(now, false);
}

/** The same, between the chunks of a large file. */
export function nextChunkTurnIfDue(): Promise<void> | undefined {
  return waitIfDue(performance.now(), true);
}

function waitIfDue(now: number, isChunk: boolean): Promise<void> | undefined {
  const slice = current ?? startSlice(now);
  if (now >= slice.start && now - slice.start <= SLICE_MS) return undefined;
  // Each waiter brings its own tick: the slice's may have gone to fake timers that have been put away since.
  setImmediate(endSlice, slice);
  return new Promise((wake) => waiting.push({ wake, isChunk }));
}

function startSlice(start: number): { start: number } {
  current = { start };
  setImmediate(endSlice, current);
  return current;
}

function endSlice(slice: { start: number }): void {
  if (current !== slice) return;
  current = undefined;
  const now = performance.now();
  // An application whose own work makes turns long gives fewer of them, so each must let more through.
  let chunks = Math.max((now - slice.start) / SLICE_MS, CHUNKS_PER_SHORT_TURN);
  for (let woken = 0; woken < WOKEN_PER_TURN && chunks >= 1 && waiting.length > 0; woken++) {
    const { wake, isChunk } = waiting.shift()!;
    if (isChunk) chunks--;
    wake();
  }
  if (waiting.length > 0) startSlice(now);
}
