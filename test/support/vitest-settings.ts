/** What both test commands share. */
export const settings = {
  setupFiles: 'test/support/each-file.ts',
  // Loading and compiling the source anew for each file takes a sixth of the time.
  isolate: false,
  // Only to end a test that hangs: a busy machine must not reach them.
  testTimeout: 240_000,
  hookTimeout: 240_000,
  // Fewer garbage collections shorten the suite.
  execArgv: ['--heap-growing-percent=300', '--min-semi-space-size=16'],
};
