import { F2Error, printable } from '../../../core/errors.js';
import type { Session } from '../../../db/postgres/session.js';
import { DENIED } from './omissions.js';

/** privilege_not_revoked and privilege_not_granted. */
const PASSED_OVER = ['01006', '01007'];

/** Fails where the server would only warn: it passes over a GRANT or REVOKE by a role that may use the object, and no more. */
export async function executeGrants(session: Session, statements: string): Promise<void> {
  const warnings: string[] = [];
  const onNotice = ({ code = '', message = '' }: { code?: string; message?: string }): void => {
    if (PASSED_OVER.includes(code)) warnings.push(printable(message));
  };
  session.client.on('notice', onNotice);
  try {
    await session.execute(
      `SET LOCAL client_min_messages = warning; ${statements}\n; SET LOCAL client_min_messages = error`,
    );
  } finally {
    session.client.off('notice', onNotice);
  }
  const [serverMessage] = warnings;
  if (serverMessage === undefined) return;
  const error = new F2Error(session.side, 'SERVER_ERROR', `${serverMessage}.`, "Connect as the object's owner.");
  throw Object.assign(error, { sqlState: DENIED, serverMessage });
}
