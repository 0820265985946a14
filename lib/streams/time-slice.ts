const SLICE_MS = 2;

let slice: { start: number; over: Promise<void> } | undefined;

/**
 * Work that never waits for I/O would hold the event loop for as long as it lasts. Such work awaits this while it is
 * defined, which it is once the process has spent its slice of the loop's current turn.
 */
export function nextTurnIfDue(now = performance.now()): Promise<void> | undefined {
  slice ??= { start: now, over: new Promise((resolve) => setImmediate(() => resolve((slice = undefined)))) };
  return now - slice.start > SLICE_MS ? slice.over : undefined;
}
