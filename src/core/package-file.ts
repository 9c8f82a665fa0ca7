/** A file of the installed package. This module lies two folders down in `src`, in `dist` and in the command's bundle alike. */
export function packageFile(path: string): URL {
  return new URL(`../../${path}`, import.meta.url);
}
