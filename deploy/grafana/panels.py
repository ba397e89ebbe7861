"""The kinds of panel that the dashboards are made of, in one style."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from string import ascii_uppercase
from typing import Any

from grafana_foundation_sdk.builders import (
    bargauge,
    common,
    dashboard,
    prometheus,
    stat,
    table,
    xychart,
)
from grafana_foundation_sdk.builders import timeseries as series
from grafana_foundation_sdk.models import common as kinds
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models import xychart as xy
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

SOURCE = model.DataSourceRef(type_val="prometheus", uid="${datasource}")

# A colour, then each limit with the colour from there up. Blue is good, so that no reader has
# to tell green from red.
Steps = Sequence[str | tuple[float, str]]
PLAIN: Steps = ("blue",)


def worse_from(limit: float, colour: str = "orange") -> Steps:
    return ("blue", (limit, colour))


def worse_below(limit: float, colour: str = "orange") -> Steps:
    return (colour, (limit, "blue"))


@dataclass(frozen=True)
class Column:
    """A column of a table: the query for its values, and Grafana's field properties."""

    title: str
    query: str
    properties: Mapping[str, Any] = field(default_factory=dict)


def board(uid: str, title: str, since: str) -> dashboard.Dashboard:
    siblings = dashboard.DashboardLink("Packwatch").type(model.DashboardLinkType.DASHBOARDS)
    return (
        dashboard.Dashboard(f"Packwatch: {title}")
        .uid(uid)
        .tags(["packwatch"])
        .time(f"now-{since}", "now")
        .refresh("30s")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .link(siblings.tags(["packwatch"]).keep_time(True))
        .with_variable(
            dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus")
        )
    )


def label_variable(name: str, title: str, metric: str, label: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(name)
        .label(title)
        .datasource(SOURCE)
        .query(f"label_values({metric}, {label})")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
    )


def aggregate(operator: str, by: str, query: str) -> str:
    return f"{operator} by ({by}) ({query})" if by else f"{operator}({query})"


def with_rows(board: dashboard.Dashboard, rows: Mapping[str, Sequence[Any]]) -> dashboard.Dashboard:
    for title, panels in rows.items():
        board.with_row(dashboard.Row(title))
        for panel in panels:
            board.with_panel(panel)
    return board


def thresholds(steps: Steps) -> dashboard.ThresholdsConfig:
    pairs = [(None, step) if isinstance(step, str) else step for step in steps]
    return (
        dashboard.ThresholdsConfig()
        .mode(model.ThresholdsMode.ABSOLUTE)
        .steps([model.Threshold(limit, colour) for limit, colour in pairs])
    )


def figure(title: str, query: str, unit: str = "none", steps: Steps = PLAIN) -> stat.Panel:
    """One current value."""
    return (
        _start(stat.Panel(), title, span=4, height=4)
        .with_target(_query(query, 0).instant())
        .unit(unit)
        .no_value("unknown")
        .thresholds(thresholds(steps))
        .graph_mode(kinds.BigValueGraphMode.NONE)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
    )


def over_time(
    title: str, unit: str, queries: Mapping[str, str], about: str = "", limit: Steps = ()
) -> series.Panel:
    """`queries` maps each legend to its query. A `limit` is drawn as a dashed line."""
    panel = (
        _start(series.Panel(), title, span=8, height=8)
        .description(about)
        .unit(unit)
        .line_width(2)
        .color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.PALETTE_CLASSIC))
        .legend(common.VizLegendOptions().show_legend(True))
        .tooltip(common.VizTooltipOptions().mode(kinds.TooltipDisplayMode.MULTI))
    )
    for index, (legend, query) in enumerate(queries.items()):
        panel.with_target(_query(query, index).range().legend_format(legend))
    if limit:
        dashed = common.GraphThresholdsStyleConfig().mode(kinds.GraphThresholdsStyleMode.DASHED)
        panel.thresholds(thresholds(limit)).thresholds_style(dashed)
    return panel


def bars(title: str, query: str, legend: str) -> bargauge.Panel:
    """One bar for each current count."""
    return (
        _start(bargauge.Panel(), title, span=8, height=8)
        .with_target(_query(query, 0).instant().legend_format(legend))
        .unit("none")
        .min(0)
        .thresholds(thresholds(PLAIN))
        .display_mode(kinds.BarGaugeDisplayMode.BASIC)
        .orientation(kinds.VizOrientation.HORIZONTAL)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
    )


def listing(
    title: str,
    labels: Mapping[str, str],
    columns: Sequence[Column],
    sort: Mapping[str, bool],
    pack_links: Mapping[str, str],
) -> table.Panel:
    """A row for each set of `labels`. `sort` says for each column whether it descends."""
    # Grafana numbers the value fields only where there are several queries.
    values = [f"Value #{ref}" for ref in ascii_uppercase] if len(columns) > 1 else ["Value"]
    names = {**labels, **dict(zip(values, (column.title for column in columns), strict=False))}
    layout = {
        "excludeByName": {"Time": True},
        "indexByName": {name: index for index, name in enumerate(names)},
        "renameByName": names,
    }
    order = common.TableSortByFieldState
    links = [{"title": text, "url": url} for text, url in pack_links.items()]
    panel = (
        _start(table.Panel(), title, span=24, height=11)
        .with_transformation(model.DataTransformerConfig("merge", options={}))
        .with_transformation(model.DataTransformerConfig("organize", options=layout))
        .sort_by([order().display_name(name).desc(down) for name, down in sort.items()])
        .filterable(True)
        .override_by_name(labels["pack_id"], [model.DynamicConfigValue("links", links)])
    )
    for index, column in enumerate(columns):
        panel.with_target(_query(column.query, index).instant().format(PromQueryFormat.TABLE))
        if properties := [model.DynamicConfigValue(*item) for item in column.properties.items()]:
            panel.override_by_name(column.title, properties)
    return panel


def _start(panel: Any, title: str, span: int, height: int) -> Any:
    return panel.title(title).datasource(SOURCE).span(span).height(height)


def _query(query: str, index: int) -> prometheus.Dataquery:
    return prometheus.Dataquery().expr(query).ref_id(ascii_uppercase[index])


def scatter(title: str, across: Column, up: Column) -> xychart.Panel:
    """A dot for each set of labels that both queries give."""
    names = {"Value #A": across.title, "Value #B": up.title}
    organize = {"excludeByName": {"Time": True}, "renameByName": names}
    panel = (
        _start(xychart.Panel(), title, span=8, height=8)
        .mapping(xy.SeriesMapping.AUTO)
        .series([xychart.XYSeriesConfig()])
        .with_transformation(model.DataTransformerConfig(id_val="merge", options={}))
        .with_transformation(model.DataTransformerConfig(id_val="organize", options=organize))
    )
    # Without a version, Grafana takes the options for those of the panel before 11.1.
    panel.build().plugin_version = "11.1.0"
    for index, column in enumerate((across, up)):
        panel.with_target(_query(column.query, index).instant().format(PromQueryFormat.TABLE))
    return panel
