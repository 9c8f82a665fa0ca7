import { existsSync, readdirSync, readFileSync } from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, it } from 'vitest';

const root = fileURLToPath(new URL('..', import.meta.url));
const read = (file: string) => readFileSync(path.join(root, file), 'utf8');
const filesIn = (folder: string, ending: string) =>
  readdirSync(path.join(root, folder), { recursive: true, encoding: 'utf8' }).flatMap((file) =>
    file.endsWith(ending) ? [`${folder}/${file}`] : [],
  );
const pages = ['README.md', ...filesIn('docs', '.md')];
const found = (text: string, pattern: RegExp) => [...new Set(Array.from(text.matchAll(pattern), ([, match]) => match))];

it('the errors page has every code', () => {
  const codes = found(filesIn('src', '.ts').map(read).join(), /(?:refused\(|new F2Error\(\s*[\w.']+,)\s*'([A-Z_]+)'/g);
  expect(codes.length).toBeGreaterThan(40);
  expect(codes.filter((code) => !read('docs/errors.md').includes(`\`${code}\``))).toEqual([]);
});

it('the manual has every flag', () => {
  const flags = found(filesIn('src/cli', '.ts').map(read).join(), /\(\s*'(--[a-z-]+)[ ']/g);
  const manual = pages.map(read).join();
  expect(flags.length).toBeGreaterThan(40);
  expect(flags.filter((flag) => !manual.includes(flag))).toEqual([]);
});

it.each(pages)('the links of %s lead somewhere', (page) => {
  const anchorsOf = (file: string) =>
    found(read(file), /^#+ (.*)$/gm).map((title) =>
      title
        .toLowerCase()
        .replaceAll(' ', '-')
        .replaceAll(/[^\w-]/g, ''),
    );
  const broken = found(read(page), /\]\(([^):]+)\)/g).filter((link) => {
    const [target, anchor] = link.split('#');
    const file = target ? path.join(path.dirname(page), target) : page;
    return !existsSync(path.join(root, file)) || (anchor !== undefined && !anchorsOf(file).includes(anchor));
  });
  expect(broken).toEqual([]);
});
