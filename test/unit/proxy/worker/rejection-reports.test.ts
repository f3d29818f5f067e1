import { expect, it } from 'vitest';
import { RejectionReports, REPORT_BURST } from '../../../../dataplane/proxy/worker/rejection-reports.js';

it('sends a burst of rejections one by one, and the rest as one sum for each kind', () => {
  const sent: string[] = [];
  const reports = new RejectionReports(({ rejection, count }) => sent.push(`${rejection.status} x${count}`));
  const remote = { address: '192.0.2.2', port: 1 };
  for (let n = 0; n < REPORT_BURST + 1000; n++)
    reports.add({ remote, version: '2', status: n % 2 ? 431 : 400, error: 'e', cause: `cause ${n}` }, 0);
  expect(sent).toHaveLength(REPORT_BURST);
  reports.flush();
  reports.flush();
  expect(sent.slice(REPORT_BURST)).toEqual(['400 x500', '431 x500']);
});
