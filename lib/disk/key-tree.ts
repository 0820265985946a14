import { compareUtf8, foldersOf, reachesPast } from './paths.js';
import type { DriverListOptions } from './storage-driver.js';

/** An in-memory index of keys that lists as a driver must. A folder's key ends in a slash. */
export class KeyTree<Value> {
  private readonly values = new Map<string, Value>();
  private readonly children = new Map<string, Set<string>>();

  /** `impliedFolder` makes the value of a folder that exists only because something is below it. */
  constructor(private readonly impliedFolder: () => Value) {}

  get size(): number {
    return this.values.size;
  }

  get(key: string): Value | undefined {
    return this.values.get(key);
  }

  set(key: string, value: Value): void {
    let parent = '';
    for (const step of new Set([...foldersOf(key), key])) {
      if (!this.values.has(step)) {
        this.values.set(step, step === key ? value : this.impliedFolder());
        this.children.set(parent, (this.children.get(parent) ?? new Set<string>()).add(step));
      }
      parent = step;
    }
    this.values.set(key, value);
  }

  /** Removes a key and all below it. */
  delete(key: string): void {
    for (const [doomed] of Array.from(this.list(key, { recursive: true }))) {
      this.values.delete(doomed);
      this.children.delete(doomed);
    }
    this.children.get(foldersOf(key.slice(0, -1)).at(-1) ?? '')?.delete(key);
  }

  /** `prefix` itself and what is below it, in UTF-8 byte order. */
  *list(prefix: string, { recursive, startAfter }: DriverListOptions): Generator<[key: string, value: Value]> {
    const pending = [prefix];
    for (let key = pending.pop(); key !== undefined; key = pending.pop()) {
      const value = this.values.get(key);
      if (value !== undefined) yield [key, value];
      if (key !== prefix && !recursive) continue;
      const below = [...(this.children.get(key) ?? [])].filter((child) => reachesPast(child, startAfter));
      for (const child of below.sort(compareUtf8).reverse()) pending.push(child);
    }
  }
}
