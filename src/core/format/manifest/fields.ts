import * as z from 'zod';

export const count = z.int().nonnegative();
export const hex = z.string().regex(/^[0-9a-f]+$/);
export const names = z.array(z.string());
