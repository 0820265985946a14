// Not the globals, which a test's fake timers replace.
import { performance } from 'node:perf_hooks';
import { setImmediate } from 'node:timers';

const SLICE_MS = 2;
// What a waiter starts, such as a read from a socket, is done later in the turn, where no check of the time sees it.
const WOKEN_PER_TURN = { least: 3, most: 8 };

let current: { start: number } | undefined;
const waiting: (() => void)[] = [];

/**
 * Work that never waits for I/O would hold the event loop for as long as it lasts. Such work awaits this while it is
 * defined, which it is once the process has spent its slice of the loop's current turn.
 */
export function nextTurnIfDue(now = performance.now()): Promise<void> | undefined {
  const slice = current ?? startSlice(now);
  if (now >= slice.start && now - slice.start <= SLICE_MS) return undefined;
  // Each waiter brings its own tick: the slice's may have gone to fake timers that have been put away since.
  setImmediate(endSlice, slice);
  return new Promise((resolve) => waiting.push(resolve));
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
  const count = Math.min(Math.max((now - slice.start) / SLICE_MS, WOKEN_PER_TURN.least), WOKEN_PER_TURN.most);
  for (const wake of waiting.splice(0, count)) wake();
  if (waiting.length > 0) startSlice(now);
}
