// Runs the jobs that its parent asks for, with the library whose URL is its argument. It is plain JavaScript so that
// it starts without a compiler: one is needed for every SIGKILL.
import { PassThrough } from 'node:stream';
import { text } from 'node:stream/consumers';
import pg from 'pg';

const library = await import(process.argv[2]);

const pools = new Map();

function poolFor(url, { name, era }) {
  if (pools.get(url)?.era !== era) {
    const pool = new pg.Pool({ connectionString: url, application_name: name, idleTimeoutMillis: 0 });
    // A crash ends its idle connections, and the next era has a new pool.
    pool.on('error', () => undefined);
    pools.set(url, { era, pool });
  }
  return pools.get(url).pool;
}

async function perform({ job, options, pooling }) {
  for (const side of ['source', 'target'])
    if (pooling && options[side]) options[side] = poolFor(options[side], pooling);
  if (options.output !== '-') return { result: await library[job](options) };
  const output = new PassThrough();
  const csv = text(output);
  await library[job]({ ...options, output }).finally(() => output.end());
  return { csv: await csv };
}

process.on('message', async ({ id, call }) => {
  const outcome = await perform(call).then(
    (done) => ({ ...done, error: done.result?.tables?.find(({ ok }) => ok === false)?.error }),
    (error) => ({
      error:
        error instanceof library.F2Error
          ? { code: error.code, message: error.message }
          : { code: 'INTERNAL', message: String(error?.stack ?? error) },
    }),
  );
  process.send({ id, outcome });
});
process.on('disconnect', () => process.exit());
