/** Turns a dashboard, given as rows of panels, into Grafana's JSON with one look throughout. */
import * as bargauge from '@grafana/grafana-foundation-sdk/bargauge';
import * as common from '@grafana/grafana-foundation-sdk/common';
import * as grafana from '@grafana/grafana-foundation-sdk/dashboard';
import * as prometheus from '@grafana/grafana-foundation-sdk/prometheus';
import * as stat from '@grafana/grafana-foundation-sdk/stat';
import * as table from '@grafana/grafana-foundation-sdk/table';
import * as timeseries from '@grafana/grafana-foundation-sdk/timeseries';
import { PROXY_JOB } from './queries.js';

/** Grafana's names for units. `string` keeps it from reading a label such as the Conn-ID 0012 as a number. */
type Unit = 'short' | 'pps' | 'bps' | 'ops' | 'reqps' | 'percentunit' | 'bytes' | 's' | 'string';

type Step = [from: number | null, color: 'green' | 'orange' | 'red' | 'text'];

interface PanelBase {
  title: string;
  description: string;
  unit: Unit;
  /** Of 24. Left out, the panels of a row share its width evenly. */
  width?: number;
}

export type Panel = PanelBase &
  (
    | { type: 'stat'; query: string; steps?: Step[] }
    | { type: 'bars'; query: string; legend: string; steps?: Step[] }
    /** `queries` are by legend. */
    | { type: 'graph'; queries: Record<string, string>; stacked?: boolean }
    /** `columns` gives the heading of each label to show, and of `Value`. */
    | { type: 'table'; query: string; columns: Record<string, string> }
  );

export interface DashboardSource {
  uid: string;
  title: string;
  description: string;
  /** By heading, lines of panels. */
  sections: Record<string, Panel[][]>;
}

const DATA_SOURCE = { type: 'prometheus', uid: '${datasource}' };
const TAG = 'masque';
const HEIGHTS = { stat: 4, bars: 8, graph: 8, table: 10 };

function target(expression: string, index = 0): prometheus.DataqueryBuilder {
  const refId = String.fromCharCode(65 + index);
  return new prometheus.DataqueryBuilder().datasource(DATA_SOURCE).expr(expression).refId(refId);
}

function thresholds(steps: Step[] = [[null, 'text']]): grafana.ThresholdsConfigBuilder {
  return new grafana.ThresholdsConfigBuilder()
    .mode(grafana.ThresholdsMode.Absolute)
    .steps(steps.map(([value, color]) => ({ value, color })));
}

const latest = (): common.ReduceDataOptionsBuilder =>
  new common.ReduceDataOptionsBuilder().calcs(['lastNotNull']);

function graph(queries: Record<string, string>, stacked = false): timeseries.PanelBuilder {
  const legend = new common.VizLegendOptionsBuilder()
    .showLegend(true)
    .displayMode(common.LegendDisplayMode.Table)
    .placement(common.LegendPlacement.Bottom)
    .calcs(['lastNotNull', 'max']);
  const tooltip = new common.VizTooltipOptionsBuilder()
    .mode(common.TooltipDisplayMode.Multi)
    .sort(common.SortOrder.Descending);
  const { Normal, None } = common.StackingMode;
  return new timeseries.PanelBuilder()
    .targets(Object.entries(queries).map(([name, query], i) => target(query, i).range().legendFormat(name)))
    .legend(legend)
    .tooltip(tooltip)
    .min(0)
    .showPoints(common.VisibilityMode.Never)
    .fillOpacity(stacked ? 30 : 0)
    .stacking(new common.StackingConfigBuilder().mode(stacked ? Normal : None));
}

function listing(query: string, columns: Record<string, string>): table.PanelBuilder {
  const names = Object.keys(columns);
  const indexByName = Object.fromEntries(names.map((name, index) => [name, index]));
  return new table.PanelBuilder()
    .withTarget(target(query).instant().format(prometheus.PromQueryFormat.Table))
    .filterable(true)
    .withTransformation({ id: 'filterFieldsByName', options: { include: { names } } })
    .withTransformation({ id: 'organize', options: { indexByName, renameByName: columns } });
}

function visualisation(
  panel: Panel,
): stat.PanelBuilder | bargauge.PanelBuilder | timeseries.PanelBuilder | table.PanelBuilder {
  switch (panel.type) {
    case 'stat':
      return new stat.PanelBuilder()
        .withTarget(target(panel.query).instant())
        .reduceOptions(latest())
        .graphMode(common.BigValueGraphMode.None)
        .thresholds(thresholds(panel.steps));
    case 'bars': {
      const bars = new bargauge.PanelBuilder()
        .withTarget(target(panel.query).instant().legendFormat(panel.legend))
        .reduceOptions(latest())
        .orientation(common.VizOrientation.Horizontal)
        .displayMode(common.BarGaugeDisplayMode.Basic)
        .displayName('${__series.name}') // Or a lone bar has no name.
        .thresholds(thresholds(panel.steps ?? [[null, 'green']]))
        .min(0);
      return panel.unit === 'percentunit' ? bars.max(1) : bars;
    }
    case 'graph':
      return graph(panel.queries, panel.stacked);
    case 'table':
      return listing(panel.query, panel.columns);
  }
}

function labelVariable(name: string, label: string, ...within: string[]): grafana.QueryVariableBuilder {
  const matchers = [PROXY_JOB, ...within.map((outer) => `${outer}=~"$${outer}"`)];
  return new grafana.QueryVariableBuilder(name)
    .label(label)
    .datasource(DATA_SOURCE)
    .query(`label_values(up{${matchers.join(', ')}}, ${name})`)
    .refresh(grafana.VariableRefresh.OnTimeRangeChanged)
    .sort(grafana.VariableSort.AlphabeticalAsc)
    .multi(true)
    .includeAll(true)
    .allValue('.*')
    .current({ text: 'All', value: '$__all', selected: true });
}

export function buildDashboard({ uid, title, description, sections }: DashboardSource): grafana.Dashboard {
  const siblings = new grafana.DashboardLinkBuilder('MASQUE')
    .type(grafana.DashboardLinkType.Dashboards)
    .tags([TAG])
    .includeVars(true)
    .keepTime(true);
  const dashboard = new grafana.DashboardBuilder(title)
    .uid(uid)
    .description(description)
    .tags([TAG])
    .time({ from: 'now-1h', to: 'now' })
    .refresh('1m')
    .tooltip(grafana.DashboardCursorSync.Crosshair)
    .link(siblings)
    .withVariable(new grafana.DatasourceVariableBuilder('datasource').label('Data source').type('prometheus'))
    .withVariable(labelVariable('namespace', 'Namespace'))
    .withVariable(labelVariable('proxy', 'Proxy', 'namespace'))
    .withVariable(labelVariable('node', 'Node', 'namespace', 'proxy'));
  let id = 0;
  for (const [heading, lines] of Object.entries(sections)) {
    dashboard.withRow(new grafana.RowBuilder(heading).id(++id));
    for (const line of lines) {
      const height = Math.max(...line.map(({ type }) => HEIGHTS[type]));
      for (const panel of line) {
        dashboard.withPanel(
          visualisation(panel)
            .id(++id)
            .title(panel.title)
            .description(panel.description)
            .datasource(DATA_SOURCE)
            .unit(panel.unit)
            .span(panel.width ?? 24 / line.length)
            .height(height),
        );
      }
    }
  }
  return dashboard.build();
}
