"""What the routes work with, and how a request names a pack."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, HTTPException, Path, Query, Request
from starlette.convertors import PathConvertor, register_url_convertor

from packwatch.health.alert import Alert
from packwatch.store.fleet import FleetView
from packwatch.store.fleet_snapshot import AlertFilter
from packwatch.stream.packs import Packs
from packwatch.stream.workshop import Workshop


@dataclass(frozen=True, slots=True)
class Backend:
    packs: Packs
    view: FleetView

    async def alert(self, alert_id: str) -> Alert:
        """Raises a 404 where no pack has this alert."""
        found, _ = await self.view.alerts(AlertFilter(id=alert_id), 0, 1)
        if not found:
            raise _no_such_alert(alert_id)
        return found[0]

    async def acknowledge(self, alert_id: str, by: str | None) -> Alert:
        """Raises a 404 where no pack has this alert."""
        pack_id = (await self.alert(alert_id)).pack_id
        if alert := await self.packs.acknowledge(pack_id, alert_id, by):
            return alert
        raise _no_such_alert(alert_id)


def _no_such_alert(alert_id: str) -> HTTPException:
    return HTTPException(404, f"no alert has the id {alert_id!r}")


async def _workshop(request: Request) -> Workshop:
    workshop: Workshop = request.app.state.workshop
    return workshop


async def _backend(request: Request) -> Backend:
    backend: Backend = request.app.state.backend
    return backend


class _AnyText(PathConvertor):
    """Starlette's own `path` stops at a line break, which a pack id may hold."""

    regex = r"[\s\S]*"


register_url_convertor("text", _AnyText())


async def _pack_id(
    pack_id: Annotated[str, Path(description="Percent-encoded; may hold slashes.")],
    id: Annotated[
        str, Query(description="Instead of the path, for ids such as `..` that clients rewrite.")
    ] = "",
) -> str:
    return pack_id or id


UseBackend = Annotated[Backend, Depends(_backend)]
UseWorkshop = Annotated[Workshop, Depends(_workshop)]
PackId = Annotated[str, Depends(_pack_id)]


def no_such_pack(pack_id: str) -> HTTPException:
    return HTTPException(404, f"no frame has arrived for a pack with the id {pack_id!r}")
