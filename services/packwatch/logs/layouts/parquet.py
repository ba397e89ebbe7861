"""The layout of Parquet files."""

from packwatch.logs.layout import Layout, Sheets, Source


def _sheets(source: Source) -> Sheets:
    if source.member.kind == "parquet":
        # Arrow is slow to import, and a short log of text does without it.
        from packwatch.logs.layouts.parquet_sheet import Parquet

        yield Parquet(source.member)


LAYOUT = Layout(sheets=_sheets)
