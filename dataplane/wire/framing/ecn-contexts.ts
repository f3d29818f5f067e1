/** The two ways to carry ECN in the contexts of RFC 9297. */
import { type InnerList, type List, parseList, serializeItem, serializeList } from 'structured-headers';
import type { Fields } from '../http-message.js';
import { ECN_MASK } from '../packet.js';
import { readItem } from '../structured-field.js';
import { isClientId } from './framing.js';

const WORKING_GROUP_FIELD = 'ecn-dscp-context-id';
/** DSCP values that one tunnel may give contexts to. A field with more is ignored. */
export const MAX_DSCP_VALUES = 16;

/** A DSCP value, and the contexts of its four codepoints in the order of their bits. */
type Assignment = [dscp: number, notEct: number, ect1: number, ect0: number, ce: number];

export interface EcnContexts {
  readonly fields: Fields;
  readonly ids: readonly number[];
  /** Revision -02 of the ECN draft: the one context whose payloads start with a byte for the two bits. */
  readonly byteContext?: number;
  /** The context to send a packet on. */
  contextOf(tos: number): number;
  /** The traffic class of a packet received on a context of `ids`, other than `byteContext`. */
  tosOf(context: number): number | undefined;
}

export function ecnRequestFields(): Fields {
  return workingGroupFields([[0, 0, 2, 4, 6]]);
}

/** What the fields ask for, or undefined. A DSCP value that is not allowed becomes 0. */
export function negotiateEcn(
  fields: Fields,
  allowedDscp: readonly number[],
  onTooManyValues?: () => void,
): EcnContexts | undefined {
  const assignments = readAssignments(fields[WORKING_GROUP_FIELD], onTooManyValues);
  return assignments && areDistinct(assignments.map(([dscp]) => dscp))
    ? contextPerCodepoint(assignments, allowedDscp)
    : contextWithByte(fields);
}

/** ECN on the contexts that a bound tunnel's client will register. */
export interface BoundEcn {
  readonly fields: Fields;
  /** By the ID to register, which is the Not-ECT one of a list, or the one with a byte for the two bits. */
  readonly byContext: ReadonlyMap<number, EcnContexts>;
}

/**
 * For a bound tunnel without a target. No draft joins the two extensions. Here each list of the field stands
 * alone, so that several may have one DSCP value. A list for context 0, which such a tunnel lacks, is left out.
 */
export function negotiateBoundEcn(
  fields: Fields,
  allowedDscp: readonly number[],
  onTooManyValues?: () => void,
): BoundEcn | undefined {
  const lists = readAssignments(fields[WORKING_GROUP_FIELD], onTooManyValues)?.filter(([, id]) => id !== 0);
  if (lists?.length) {
    const byContext = new Map(lists.map((list) => [list[1], contextPerCodepoint([list], allowedDscp)]));
    return { fields: workingGroupFields(lists), byContext };
  }
  const single = contextWithByte(fields);
  return single && { fields: single.fields, byContext: new Map([[single.byteContext!, single]]) };
}

function contextWithByte(fields: Fields): EcnContexts | undefined {
  const context = readItem(fields.ecn)?.[0];
  if (!isClientId(context) || context === 0) return undefined;
  const ecn = serializeItem(context);
  return {
    fields: { ecn },
    ids: [context],
    byteContext: context,
    contextOf: () => context,
    tosOf: () => undefined,
  };
}

function contextPerCodepoint(assignments: Assignment[], allowedDscp: readonly number[]): EcnContexts {
  const byDscp = new Map(assignments.map(([dscp, ...contexts]) => [dscp, contexts]));
  // A packet with a DSCP value that has no contexts keeps at least its ECN bits.
  const fallback = byDscp.get(0) ?? assignments[0]!.slice(1);
  const classes = new Map<number, number>();
  for (const [dscp, contexts] of byDscp) {
    contexts.forEach((context, codepoint) =>
      classes.set(context, (allowedDscp.includes(dscp) ? dscp << 2 : 0) | codepoint),
    );
  }
  return {
    fields: workingGroupFields(assignments),
    ids: [...classes.keys()],
    contextOf: (tos) => (byDscp.get(tos >> 2) ?? fallback)[tos & ECN_MASK]!,
    tosOf: (context) => classes.get(context),
  };
}

function workingGroupFields(assignments: Assignment[]): Fields {
  const list = assignments.map((values): InnerList => [values.map((value) => [value, new Map()]), new Map()]);
  return { [WORKING_GROUP_FIELD]: serializeList(list) };
}

function readAssignments(field: string | undefined, onTooManyValues?: () => void): Assignment[] | undefined {
  if (!field) return undefined;
  let list: List;
  try {
    // The draft's own example has commas where an Inner List has spaces.
    list = parseList(field.replace(/\([^()]*\)/g, (inner) => inner.replaceAll(',', ' ')));
  } catch {
    return undefined;
  }
  if (list.length > MAX_DSCP_VALUES) return void onTooManyValues?.();
  const assignments = list.map(([items]) => (Array.isArray(items) ? items.map(([value]) => value) : []));
  if (assignments.length === 0 || !assignments.every(isAssignment)) return undefined;
  return areDistinct(assignments.flatMap((values) => values.slice(1))) ? assignments : undefined;
}

function areDistinct(values: number[]): boolean {
  return new Set(values).size === values.length;
}

function isAssignment(values: unknown[]): values is Assignment {
  const [dscp, ...contexts] = values;
  if (typeof dscp !== 'number' || !Number.isInteger(dscp) || dscp < 0 || dscp > 63) return false;
  // Context 0 already means Not-ECT with DSCP 0.
  const fits = (context: unknown, codepoint: number): boolean =>
    isClientId(context) && (context > 0 || dscp + codepoint === 0);
  return contexts.length === 4 && contexts.every(fits);
}
