// Compiles src/ and kernels/ into a fresh dist/.
import { spawnSync } from 'node:child_process';
import { chmodSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import asc from 'assemblyscript/asc';
import { build } from 'esbuild';

/** These are hundreds of small modules, which take most of a command's start-up to load one by one. */
const BUNDLED = ['kysely', 'yaml', 'zod'];

/** The library stays as tsc wrote it. The command is bundled, into the same folder so that its relative paths hold. */
async function bundleCommand() {
  const { dependencies } = JSON.parse(readFileSync('package.json', 'utf8'));
  rmSync('dist/cli', { recursive: true });
  await build({
    entryPoints: ['src/cli/main.ts'],
    outdir: 'dist/cli',
    bundle: true,
    splitting: true,
    format: 'esm',
    platform: 'node',
    target: 'node20',
    external: Object.keys(dependencies).filter((name) => !BUNDLED.includes(name)),
    // yaml is CommonJS, and requires Node's own modules.
    banner: {
      js: "import { createRequire as requireFrom } from 'node:module';\nconst require = requireFrom(import.meta.url);",
    },
    logLevel: 'warning',
  });
  const notices = BUNDLED.map((name) => `${name}\n\n${readFileSync(`node_modules/${name}/LICENSE`, 'utf8')}`);
  writeFileSync('dist/cli/LICENSES', notices.join('\n\n'));
  chmodSync('dist/cli/main.js', 0o755);
}

async function compileKernels() {
  const flags = ['--runtime', 'stub', '--enable', 'simd', '--use', 'abort=', '-O3', '--noAssert'];
  const { error } = await asc.main(['kernels/index.ts', '--outFile', 'dist/kernels.wasm', ...flags], {
    stderr: process.stderr,
  });
  if (error) throw new Error('The kernels do not compile.');
}

const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
rmSync('dist', { recursive: true, force: true });
try {
  const { status } = spawnSync(process.execPath, [tsc, '-p', 'tsconfig.build.json'], { stdio: 'inherit' });
  if (status !== 0) throw new Error('The source does not compile.');
  await compileKernels();
  await bundleCommand();
} catch (error) {
  // A half-built dist/ would pass for an up-to-date one.
  rmSync('dist', { recursive: true, force: true });
  throw error;
}
