"""The manual's reference tables, from the models, the routes and the metrics.

In a page, the line `<!-- table:NAME -->` stands above the table that is made here under that name.
"""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel

from packwatch.alerts.settings import ReceiverSettings
from packwatch.config import Settings
from packwatch.meters import Meters
from packwatch.telemetry.frame import Frame
from packwatch.telemetry.input_spec import InputSpec
from packwatch.telemetry.profile import Profile
from packwatch.web import ingest
from packwatch.web.app import openapi_schema
from packwatch.web.pack_gauges import PACK_GAUGES

DOCS = Path(__file__).parent.parent / "docs"
_MARKED = re.compile(r"^(<!-- table:(\S+) -->\n)(?:\|.*\n)*", re.MULTILINE)

Row = Sequence[str]


def pages() -> dict[Path, str]:
    """The text of each page that has a marked table, with its tables made anew."""
    made = _tables()
    texts = {page: page.read_text(encoding="utf-8") for page in sorted(DOCS.rglob("*.md"))}
    return {
        page: _MARKED.sub(lambda found: found[1] + made[found[2]], text)
        for page, text in texts.items()
        if _MARKED.search(text)
    }


def _tables() -> dict[str, str]:
    settings = [row for key in Settings.model_fields for row in _setting(key)]
    return {
        "settings": _table(("Key", "Default", "Meaning"), settings),
        "receiver": _table(("Key", "Default", "Meaning"), _keys(ReceiverSettings)),
        **{
            name: _table(("Key", "Meaning"), [(key, text) for key, _, text in _keys(model)])
            for name, model in (("frame", Frame), ("profile", Profile), ("input", InputSpec))
        },
        "routes": _table(("Route", "Gives or does"), _routes()),
        "pack-metrics": _table(("Metric", "Meaning"), _pack_metrics()),
        "service-metrics": _table(("Metric", "Meaning"), _service_metrics()),
    }


def _table(header: Row, rows: Iterable[Row]) -> str:
    lines = [f"| {' | '.join(row)} |\n" for row in (header, *rows)]
    return "".join([lines[0], "|---" * len(header) + "|\n", *lines[1:]])


def _setting(key: str) -> Iterator[Row]:
    kind = Settings.model_fields[key].annotation
    kind, *_ = get_args(kind) or [kind]
    if not (isinstance(kind, type) and issubclass(kind, BaseModel)):
        yield _key(Settings, key)
    elif kind is not ReceiverSettings:
        yield from _keys(kind, f"{key}.")


def _keys(model: type[BaseModel], prefix: str = "") -> list[Row]:
    """A secret's `*_file` key shares the secret's row."""
    files = {f"{key}_file" for key in model.model_fields}
    return [_key(model, key, prefix) for key in model.model_fields if key not in files]


def _key(model: type[BaseModel], key: str, prefix: str = "") -> Row:
    field = model.model_fields[key]
    if not field.description:
        raise ValueError(f"{model.__name__}.{key} needs a description, for the manual")
    known = model.model_json_schema()["properties"]
    names = ", ".join(f"`{prefix}{name}`" for name in (key, f"{key}_file") if name in known)
    choices = ", ".join(f"`{choice}`" for choice in _choices(field.annotation))
    meaning = f"{field.description} One of {choices}." if choices else field.description
    return names, _default(field.default), meaning


def _choices(annotation: object) -> list[str]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    if get_origin(annotation) is tuple:
        return []
    return [choice for inner in get_args(annotation) for choice in _choices(inner)]


def _default(value: object) -> str:
    if isinstance(value, bool):
        return json.dumps(value)
    if isinstance(value, int | float):
        return f"{value:.10g}"
    return f"`{value}`" if isinstance(value, str | Path) else ""


def _routes() -> Iterator[Row]:
    for path, methods in openapi_schema([ingest.router])["paths"].items():
        for method, route in methods.items():
            yield f"`{method.upper()} {path}`", route["description"].split("\n")[0]


def _metric(name: str, labels: Sequence[str], meaning: str) -> Row:
    return f"`{name}`" + (f" by {', '.join(labels)}" if labels else ""), meaning


def _pack_metrics() -> Iterator[Row]:
    for gauge in PACK_GAUGES:
        yield _metric(f"packwatch_pack_{gauge.name}", gauge.labels, gauge.help)


def _service_metrics() -> Iterator[Row]:
    for meter in vars(Meters()).values():
        for family in getattr(meter, "describe", list)():
            name = family.name + "_total" * (family.type == "counter")
            yield _metric(name, meter._labelnames, family.documentation)
