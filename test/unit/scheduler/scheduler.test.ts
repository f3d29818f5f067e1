import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { type Flow, VirtualLink } from './virtual-link.js';

const SEED = 9218;
const urgency = fc.constantFrom(0, 3, 3, 7);
const shape = fc.record({
  kind: fc.constantFrom('datagrams', 'capsules', 'bytes'),
  urgency,
  incremental: fc.boolean(),
});

/** The model: of the flows that wait, those whose turn it may be without the floor. */
function eligible(flows: Flow[]) {
  const waiting = flows.filter((flow) => flow.waiting);
  const top = waiting.filter((flow) => waiting.every((other) => flow.shape.urgency <= other.shape.urgency));
  const inSequence = top.filter(({ shape }) => shape.kind !== 'datagrams' && !shape.incremental);
  return top.filter((flow) => !inSequence.includes(flow) || inSequence.every((other) => flow.id <= other.id));
}

/** The model, as a fluid: each flow's share of the link while all of them wait. */
function fairShares(flows: Flow[], floor: number, datagramShare: number) {
  const served = eligible(flows);
  const passedOver = flows.length - served.length;
  return flows.map((flow) => {
    if (!served.includes(flow)) return floor / passedOver;
    const isDatagrams = flow.shape.kind === 'datagrams';
    const alike = served.filter((other) => (other.shape.kind === 'datagrams') === isDatagrams).length;
    const ofKind = alike === served.length ? 1 : isDatagrams ? datagramShare : 1 - datagramShare;
    return ((passedOver > 0 ? 1 - floor : 1) * ofKind) / alike;
  });
}

const flowIndex = fc.nat(7);
const step = fc.oneof(
  { weight: 8, arbitrary: fc.record({ flow: flowIndex, offer: fc.integer({ min: 1, max: 1400 }) }) },
  { weight: 3, arbitrary: fc.record({ grant: fc.nat(4000) }) },
  { weight: 1, arbitrary: fc.record({ flow: flowIndex, urgency, incremental: fc.boolean() }) },
  { weight: 1, arbitrary: fc.record({ flow: flowIndex, open: fc.boolean() }) },
);
const story = fc.tuple(
  fc.array(shape, { minLength: 1, maxLength: 8 }),
  fc.array(step, { minLength: 50, maxLength: 300 }),
);

/** Plays a story in less virtual time than any queue may drop in, then lets everything out. */
function play(link: VirtualLink, [shapes, steps]: any, afterStep = () => {}) {
  for (const shape of shapes) link.add(shape);
  for (const { flow: index, offer, grant, open, ...priority } of steps) {
    const flow = link.flows[index % shapes.length]!;
    link.time += 0.01;
    if (grant !== undefined) link.grant(grant);
    else if (offer !== undefined) flow.offer(offer);
    else if (open !== undefined) flow.setOpen(open);
    else flow.reshape(priority);
    afterStep();
  }
  for (const flow of link.flows) flow.setOpen(true);
  link.grant(1e9);
}

describe('the scheduler, beside a slow model', () => {
  const check = (property: (value: any) => void) =>
    fc.assert(fc.property(story, property), { seed: SEED, numRuns: 150 });

  it('sends in order of urgency, and non-incremental streams in stream order', () => {
    check((value) => {
      const link = new VirtualLink();
      link.scheduler.shares = { floorPercent: 0, datagramPercent: 50 };
      link.onSend = ({ flow }) => expect(eligible(link.flows).includes(flow)).toBe(true);
      play(link, value);
    });
  });

  it('sends out of order no more than the floor', () => {
    check((value) => {
      const link = new VirtualLink();
      const bytes = { inOrder: 0, outOfOrder: 0 };
      link.onSend = (sent) => {
        bytes[eligible(link.flows).includes(sent.flow) ? 'inOrder' : 'outOfOrder'] += sent.bytes.length;
        expect(bytes.outOfOrder).toBeLessThanOrEqual((bytes.inOrder * 1.05 * 5) / 95 + 1500);
      };
      play(link, value);
    });
  });

  it('delivers each flow whole and in its own order, through changes of priority', () => {
    check((value) => {
      const link = new VirtualLink();
      play(link, value);
      for (const flow of link.flows) {
        const bytes = Buffer.concat(link.sent.filter((sent) => sent.flow === flow).map((sent) => sent.bytes));
        expect(bytes.length).toBe(flow.offered);
        expect(bytes.every((byte, i) => byte === i % 251)).toBe(true);
      }
      expect(link.scheduler.queuedBytes).toBe(0);
    });
  });

  it('never leaves the link idle while something waits, and never sends without credit', () => {
    check((value) => {
      const link = new VirtualLink();
      link.onSend = () => expect(link.room).toBeGreaterThan(0);
      play(link, value, () => expect(link.room > 0 && link.flows.some((flow) => flow.waiting)).toBe(false));
    });
  });

  it('shares by bytes, whatever the size of packets: the floor, the kinds, and the flows of a kind', () => {
    const flows = fc.array(fc.tuple(shape, fc.integer({ min: 300, max: 1400 })), {
      minLength: 2,
      maxLength: 7,
    });
    const property = fc.property(
      flows,
      fc.constantFrom(5, 20),
      fc.constantFrom(50, 80),
      (shapes, floorPercent, datagramPercent) => {
        const link = new VirtualLink();
        link.scheduler.shares = { floorPercent, datagramPercent };
        for (const [shape] of shapes) link.add(shape);
        const fill = () => {
          for (const [i, flow] of link.flows.entries())
            while (flow.offered - flow.delivered < 16_000) flow.offer(shapes[i]![1]);
        };
        for (let round = 0; round < 400; round++) {
          fill();
          link.grant(5000);
        }
        fill();
        const total = link.flows.reduce((sum, flow) => sum + flow.delivered, 0);
        for (const [i, share] of fairShares(
          link.flows,
          floorPercent / 100,
          datagramPercent / 100,
        ).entries()) {
          expect(Math.abs(link.flows[i]!.delivered / total - share)).toBeLessThan(0.002 + share * 0.03);
        }
      },
    );
    fc.assert(property, { seed: SEED, numRuns: 60 });
  });
});

describe('yielding', () => {
  function callBesideDownload() {
    const link = new VirtualLink();
    const [call, download] = [
      link.add({ kind: 'datagrams', urgency: 0 }),
      link.add({ kind: 'datagrams', urgency: 7 }),
    ];
    link.grant(1e9);
    link.calm = false;
    return { link, call, download };
  }

  it('holds less urgent traffic back from a growing queue, down to its floor', () => {
    const { call, download } = callBesideDownload();
    for (let i = 0; i < 380; i++) for (const flow of [call, download]) flow.offer(1000);
    expect(call.delivered).toBe(380_000);
    expect(download.delivered).toBe(20_000);
  });

  it('ends a second after the more urgent traffic does', () => {
    const { link, call, download } = callBesideDownload();
    call.offer(1000);
    link.time = 900;
    download.offer(1000);
    expect(download.delivered).toBe(0);
    link.time = 1001;
    download.offer(1000);
    expect(download.delivered).toBe(2000);
  });
});
