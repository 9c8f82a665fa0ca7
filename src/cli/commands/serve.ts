import type { Command } from 'commander';
import { serve, type ServeOptions } from '../../api/commands/serve.js';
import { type OutputFlags, perform } from '../action.js';
import { addCommand, COMMON } from '../flags.js';

export function addServeCommand(program: Command): void {
  addCommand(
    program,
    'serve',
    'let psql and other clients read the stored tables; they log in with F2_SERVE_PASSWORD',
    [...COMMON, 'targetSchema', 'asOf', 'jobs'],
    ['serve --listen 127.0.0.1:6543 --target "$TARGET_URL"'],
  )
    .option('--listen <host:port>', 'where to listen; beyond loopback only with TLS (default: 127.0.0.1:6543)')
    .option('--tls-cert <file>', "the server's certificate, in PEM; every client must then use TLS")
    .option('--tls-key <file>', "the certificate's key")
    .option('--max-connections <count>', 'the most clients at once (default: 50)')
    .option('--no-index', 'read whole tables, so that the provider cannot see which rows were fetched together')
    .action(async (flags: ServeOptions & OutputFlags) => {
      let closed: Promise<void> | undefined;
      await perform(
        { ...flags, terse: true },
        async (hooks) => {
          const server = await serve({ ...flags, ...hooks });
          ({ closed } = server);
          return { host: server.host, port: server.port };
        },
        ({ host, port }) => [`Serving the stored tables. Try: psql -h ${host} -p ${port}`],
      );
      await closed;
    });
}
