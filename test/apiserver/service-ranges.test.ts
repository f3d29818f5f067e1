import { describe, expect, test } from 'vitest';
import * as kinds from '../../operator/kube/kinds.js';
import { oldestApiServer } from '../tools/oldest-kubernetes.js';
import { Bed } from './bed/bed.js';
import { hasApiServer } from './bed/vitest.js';

describe.runIf(hasApiServer)('on the oldest Kubernetes, which serves no ServiceCIDRs', () => {
  test('the operator still finds the Service ranges, and stores no Service to do so', async (context) => {
    const bed = await Bed.start({ apiServer: await oldestApiServer() });
    context.onTestFinished(() => bed.stop());
    await expect(bed.client.list(kinds.SERVICE_CIDR)).rejects.toMatchObject({ code: 404 });
    bed.startOperator();
    const site = await bed.site('oldest');
    await site.serve();
    expect(site.pods[0]!.config.clusterCidrs).toEqual(['10.96.0.0/24', 'fd96::/112']);
    const { items } = await bed.client.list<any>(kinds.SERVICE);
    expect(items.map(({ metadata }) => metadata.name)).toEqual(['kubernetes']);
  });
});
