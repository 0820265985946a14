import type { ClientRequest } from 'node:http';
import { Readable } from 'node:stream';
import { collect } from '../../streams/chunks.js';

export interface HttpRequest {
  method: string;
  protocol: string;
  hostname: string;
  port?: number;
  path: string;
  query: Record<string, string>;
  headers: Record<string, string>;
  body?: string;
}

type Handler = (args: { request: HttpRequest }) => unknown;

interface Adjustable {
  middlewareStack: { add(middleware: (next: Handler) => Handler, options: object): void };
}

/** Changes a command's HTTP request, by default before it is signed. */
export function adjusted<Command extends object>(
  command: Command,
  change: (request: HttpRequest) => unknown,
  step: 'build' | 'deserialize' = 'build',
): Command {
  (command as Adjustable).middlewareStack.add((next) => (args) => (change(args.request), next(args)), { step });
  return command;
}

/** Gives a command the HTTP response that has come already, in place of sending it. */
export function answered<Command extends object>(command: Command, response: object): Command {
  (command as Adjustable).middlewareStack.add(() => async () => ({ response }), {
    step: 'deserialize',
    priority: 'low',
  });
  return command;
}

/** Changes the text of a successful answer, before the SDK parses it. */
export function withBodyChanged<Command extends object>(
  command: Command,
  change: (body: string) => Promise<string>,
): Command {
  const middleware =
    (next: Handler): Handler =>
    async (args) => {
      const result = (await next(args)) as { response: { statusCode: number; body: Readable } };
      const { response } = result;
      if (response.statusCode !== 200) return result;
      const changed = await change((await collect(response.body)).toString());
      response.body = Readable.from(Buffer.from(changed), { objectMode: false });
      return result;
    };
  (command as Adjustable).middlewareStack.add(middleware, { step: 'deserialize', priority: 'low' });
  return command;
}

/** MinIO drops its connection after a 412, unannounced. A conditional write that took it next could not tell its own fate. */
export function closeAfterRefusals(client: object): void {
  const middleware =
    (next: Handler): Handler =>
    async (args) => {
      const result = (await next(args)) as { response: { statusCode: number; body?: { req?: ClientRequest } } };
      const { statusCode, body } = result.response;
      if (statusCode === 412 && body?.req) body.req.shouldKeepAlive = false;
      return result;
    };
  (client as Adjustable).middlewareStack.add(middleware, { step: 'deserialize', priority: 'low' });
}
