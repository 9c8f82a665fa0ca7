// The loops that touch every byte, in AssemblyScript with SIMD. src/core/rows/workspace.ts calls them, and gives each array
// 16 spare bytes, so a loop may read or write up to a block past its end.
export { decryptRows, encryptRows, layCounters, openSecrets } from './cells';
export { advanceCmac } from './cmac';
export { hashColumn, measureColumn, mixHashes } from './columns';
export { copySpans, countLines, splitLines } from './spans';
