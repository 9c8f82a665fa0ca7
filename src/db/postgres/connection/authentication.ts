import type pg from 'pg';
import { invalidConnection, type Parameters } from './parse.js';

const METHOD_EVENTS = {
  password: 'authenticationCleartextPassword',
  md5: 'authenticationMD5Password',
  'scram-sha-256': 'authenticationSASL',
};
const METHODS = [...Object.keys(METHOD_EVENTS), 'none', 'gss', 'sspi', 'oauth'];

/** Enforces `require_auth` and `channel_binding=require`, which the driver does not know. */
export class AuthenticationPolicy {
  private method = 'none';
  private channelBound = false;
  private serverProved = false;
  private readonly listed: string[];

  constructor(private readonly parameters: Parameters) {
    this.listed = parameters.require_auth?.split(',').filter(Boolean) ?? [];
    if (!this.listed.every((name) => METHODS.includes(name.replace(/^!/, '')))) {
      throw invalidConnection(`require_auth takes ${METHODS.join(', ')}`);
    }
  }

  watch(client: pg.Client, overTls: boolean): void {
    for (const [method, event] of Object.entries(METHOD_EVENTS)) {
      client.connection.prependListener(event, (message: { mechanisms?: string[] }) => {
        this.method = method;
        this.channelBound = overTls && Boolean(message.mechanisms?.includes('SCRAM-SHA-256-PLUS'));
      });
    }
    client.connection.on('authenticationSASLFinal', () => (this.serverProved = true));
  }

  /** Call it before the password is given away. */
  checkMethod(): void {
    const required = this.listed.filter((name) => !name.startsWith('!'));
    if (this.listed.includes(`!${this.method}`) || (required.length > 0 && !required.includes(this.method))) {
      throw new Error(`the server chose the authentication method "${this.method}", which require_auth forbids`);
    }
    if (this.parameters.channel_binding === 'require' && !this.channelBound) {
      throw new Error('channel_binding=require, but the server did not offer channel binding');
    }
  }

  checkCompleted(): void {
    this.checkMethod();
    if (this.method === 'scram-sha-256' && !this.serverProved) throw new Error('the server did not finish SCRAM');
  }
}
