import { writeFileSync } from 'node:fs';
import { codeOf, messageOf, refused } from '../../core/errors.js';
import { Html, markup } from './html.js';

const STYLE = new Html(`
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 1120px; margin: 0 auto; padding: 20px 24px; }
h1 { font-size: 24px; margin: 0 0 4px; overflow-wrap: anywhere; } h2 { font-size: 18px; margin: 26px 0 6px; }
h3 { font: 600 14px ui-monospace, monospace; margin: 0 0 4px; overflow-wrap: anywhere; }
p { margin: 4px 0 10px; } .note, figcaption { color: #525d6e; font-size: 13px; }
.holds { color: #11663a; } .fails { color: #b3261e; font-weight: 600; }
.scroll { overflow-x: auto; } table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px; }
th, td { padding: 3px 12px; text-align: right; border-bottom: 1px solid #dfe3ea; } th:first-child, td:first-child { text-align: left; padding-left: 0; }`);

/** A page that stands alone: it loads nothing and runs nothing. */
export function htmlDocument(title: string, style: Html, body: Html): Html {
  return markup`<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title}</title>
<style>${STYLE}${style}</style>
</head>
<body>
<h1>${title}</h1>
${body}
</body>
</html>
`;
}

/** `mode` is for a new file. */
export function writeDocument(file: string, document: Html, mode?: number): void {
  try {
    writeFileSync(file, document.text, { mode });
  } catch (error) {
    throw refused(
      'FILE_UNWRITABLE',
      `Cannot write ${file} (${codeOf(error) ?? messageOf(error)}).`,
      'Give --html a path in a writable folder.',
    );
  }
}
