import { Cron } from 'croner';
import { invalidOption, messageOf } from '../../../core/errors.js';

export function checkTimezone(timezone: string): string {
  try {
    return new Intl.DateTimeFormat('en', { timeZone: timezone }).resolvedOptions().timeZone;
  } catch {
    throw invalidOption(`"${timezone}" is not a time zone.`, 'Give an IANA name, such as Europe/Berlin or UTC.');
  }
}

export function nextTime(schedule: string, timezone: string | undefined, after: Date): Date {
  const remedy = 'Give a cron expression, such as "0 2 * * *" for 02:00 each day.';
  let next: Date | null;
  try {
    // The library would take a text with a colon for a single date.
    next = schedule.includes(':') ? null : new Cron(schedule, { timezone }).nextRun(after);
  } catch (error) {
    throw invalidOption(`The schedule "${schedule}" is not valid (${messageOf(error)}).`, remedy);
  }
  if (!next) throw invalidOption(`The schedule "${schedule}" never comes due.`, remedy);
  return next;
}
