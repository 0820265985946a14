import { timedOut } from '../../common/retry.js';
import { ignore, onAbort } from '../../streams/abort.js';

/**
 * One try of a request. It is never aborted after success, since a body may still be on its way. With `aborted` and
 * `onabort`, it is itself a signal to the AWS SDK's request handler.
 */
export class Attempt {
  aborted = false;
  onabort: (() => void) | null = null;
  private readonly controller = new AbortController();

  /** Made on first use. On Node 20, one for each small object is nearly a tenth of the CPU time of its zip. */
  get signal(): AbortSignal {
    return this.controller.signal;
  }

  /** Settles like `send`, or rejects at the time limit or on `signal`: an SDK that is fetching credentials heeds none. */
  static run<T>(send: (attempt: Attempt) => Promise<T>, limit: number, signal: AbortSignal | undefined): Promise<T> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const attempt = new Attempt();
      const answer = send(attempt);
      const timer = setTimeout(() => stop(timedOut(limit)), limit);
      let detach = ignore;
      function end(): void {
        clearTimeout(timer);
        detach();
      }
      function stop(reason: unknown): void {
        end();
        reject(reason);
        attempt.abort(reason);
      }
      detach = onAbort(signal, () => stop(signal?.reason));
      answer.then(
        (value) => (end(), resolve(value)),
        (error: unknown) => (end(), reject(error)),
      );
    });
  }

  private abort(reason: unknown): void {
    this.aborted = true;
    this.controller.abort(reason);
    this.onabort?.();
  }
}
