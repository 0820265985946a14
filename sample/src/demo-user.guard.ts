import { type CanActivate, createParamDecorator, type ExecutionContext, UnauthorizedException } from '@nestjs/common';
import type { Request } from 'express';

export const DEMO_USERS = ['alice', 'bob'];

export type SignedInRequest = Request & { user?: string };

/**
 * THIS STANDS IN FOR REAL AUTHENTICATION. It believes whatever the `x-demo-user` header or the `demo-user` cookie
 * says. Put your own guard here before you serve anyone's files.
 */
export class DemoUserGuard implements CanActivate {
  canActivate(context: ExecutionContext): boolean {
    const request = context.switchToHttp().getRequest<SignedInRequest>();
    const user = request.get('x-demo-user') ?? /(?:^|;\s*)demo-user=([^;]*)/.exec(request.get('cookie') ?? '')?.[1];
    if (!user || !DEMO_USERS.includes(user)) {
      throw new UnauthorizedException('Send "x-demo-user: alice" or "bob". This stands in for real authentication.');
    }
    request.user = user;
    return true;
  }
}

/** The id of the user whom the guard let in. */
export const User = createParamDecorator(
  (_: unknown, context: ExecutionContext) => context.switchToHttp().getRequest<SignedInRequest>().user,
);
