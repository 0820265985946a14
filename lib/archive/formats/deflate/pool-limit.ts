import { availableParallelism } from 'node:os';

let busy = 0;
let limit: number | undefined;
const waiting: (() => void)[] = [];

/** One more than the cores keeps them all fed, but one of libuv's threads always stays free for files and DNS. */
function threadLimit(): number {
  const poolSize = Number(process.env.UV_THREADPOOL_SIZE) || 4;
  return Math.max(1, Math.min(availableParallelism() + 1, poolSize - 1));
}

/** Runs heavy work on libuv's thread pool, under one cap for the whole process. */
export async function onPool<T>(work: () => Promise<T>): Promise<T> {
  if (busy < (limit ??= threadLimit())) busy++;
  else await new Promise<void>((resolve) => waiting.push(resolve));
  try {
    return await work();
  } finally {
    const next = waiting.shift();
    if (next) next();
    else busy--;
  }
}
