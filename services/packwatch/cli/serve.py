"""`packwatch serve`."""

from typing import Annotated

import typer

from packwatch.cli.options import ConfigOption
from packwatch.service.roles import ALL, Role


def serve(
    config: ConfigOption = None,
    role: Annotated[
        list[Role] | None, typer.Option(help="Run only this role; may be repeated.")
    ] = None,
) -> None:
    """Run the service. SIGHUP reloads its profiles, limits, receivers and tokens."""
    from packwatch.config import load_settings
    from packwatch.service.process import run

    run(load_settings(config), frozenset(role) if role else ALL, lambda: load_settings(config))
