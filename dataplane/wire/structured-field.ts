import { type Item, parseItem } from 'structured-headers';

/** A field that does not parse is as if it were absent (RFC 8941 section 4.2). */
export function readItem(field: string | undefined): Item | undefined {
  try {
    return field === undefined ? undefined : parseItem(field);
  } catch {
    return undefined;
  }
}
