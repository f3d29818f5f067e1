import { describe, expect, it } from 'vitest';
import { formatPriority, parsePriority, resolvePriority } from '../../../dataplane/scheduler/priority.js';

const effective = (field: string, policy = {}) =>
  formatPriority(resolvePriority(parsePriority(field), policy));

describe('priority signals', () => {
  it.each([
    ['', 'u=3, i=?0, du=3'],
    ['u=0', 'u=0, i=?0, du=0'],
    ['u=5, i', 'u=5, i, du=5'],
    ['u=0, du=2', 'u=0, i=?0, du=2'],
    ['du=7;x=1, other=(1 2)', 'u=3, i=?0, du=7'],
    ['u=1, u=6', 'u=6, i=?0, du=6'],
    ['u=8, du=-1, i=1', 'u=3, i=?0, du=3'],
    ['u=1.0, du=2.000', 'u=3, i=?0, du=3'],
    ['u="1", du=(1), i=a', 'u=3, i=?0, du=3'],
  ])('reads %j as %s', (field, result) => {
    expect(effective(field)).toBe(result);
  });

  it('makes a tunnel with no signal at all incremental, unless a rule says otherwise', () => {
    expect(formatPriority(resolvePriority(undefined))).toBe('u=3, i, du=3');
    expect(formatPriority(resolvePriority(undefined, { urgency: 5 }))).toBe('u=5, i, du=5');
    expect(formatPriority(resolvePriority(undefined, { incremental: false }))).toBe('u=3, i=?0, du=3');
  });

  it('tells a field that does not parse from one that says nothing', () => {
    expect(parsePriority('u=1,,')).toBeUndefined();
    expect(parsePriority('x')).toEqual({});
  });

  it("takes the proxy's u=1 in the example of merging only where the client gave no u", () => {
    expect(effective('u=5, i', { urgency: 1 })).toBe('u=5, i, du=5');
    expect(effective('i', { urgency: 1 })).toBe('u=1, i, du=1');
  });

  it("fills in the proxy's defaults, and applies its cap last", () => {
    const defaults = { urgency: 5, datagramUrgency: 1, incremental: true };
    expect(effective('', defaults)).toBe('u=5, i, du=1');
    expect(effective('u=6, i=?0', defaults)).toBe('u=6, i=?0, du=6');
    expect(effective('u=0, du=4', { ...defaults, mostUrgent: 2 })).toBe('u=2, i, du=4');
  });
});
