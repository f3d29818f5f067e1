/** The dashboards as the chart ships them, and their queries as Grafana would send them. */
import { readdirSync, readFileSync } from 'node:fs';
import { MONITORING_FOLDER } from '../../charts/monitoring/generate.js';
import { CHECKOUT } from '../tools/command.js';

export interface DashboardQuery {
  /** The dashboard and the panel. */
  where: string;
  query: string;
  /** The labels that its legend or its table shows. */
  labels: string[];
}

export function shippedDashboards(): any[] {
  const folder = `${CHECKOUT}/${MONITORING_FOLDER}`;
  const files = readdirSync(folder).filter((file) => file.endsWith('.json'));
  return files.map((file) => JSON.parse(readFileSync(`${folder}/${file}`, 'utf8')));
}

function panelQueries({ title, targets = [], transformations }: any): DashboardQuery[] {
  const columns: string[] = transformations?.[0].options.include.names ?? [];
  return targets.map(({ expr, legendFormat = '' }: { expr: string; legendFormat?: string }) => ({
    where: title,
    query: expr,
    labels: [
      ...columns.filter((column) => column !== 'Value'),
      ...[...legendFormat.matchAll(/\{\{(\w+)\}\}/g)].map(([, label]) => label!),
    ],
  }));
}

function variableQueries({ name, query }: any): DashboardQuery[] {
  const [, series, label] = /^label_values\((.*), (\w+)\)$/.exec(query) ?? [];
  return series ? [{ where: `variable ${name}`, query: series, labels: [label!] }] : [];
}

/** A variable that is not given is set to All. */
export function dashboardQueries(variables: Record<string, string> = {}): DashboardQuery[] {
  return shippedDashboards().flatMap(({ uid, panels, templating }) =>
    [...panels.flatMap(panelQueries), ...templating.list.flatMap(variableQueries)].map((found) => ({
      ...found,
      where: `${uid}: ${found.where}`,
      query: found.query.replace(/\$(\w+)/g, (_: string, name: string) => variables[name] ?? '.*'),
    })),
  );
}
