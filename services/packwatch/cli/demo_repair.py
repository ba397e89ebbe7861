"""The demo's workshop: it reports the one repair, through the API, as a fleet's would."""

from typing import Any

import httpx

from packwatch.cli.console import out
from packwatch.health.report import Report
from packwatch.simulate.spec import DAY_S, PackSpec
from packwatch.stream.writeback import pack_path
from packwatch.web.wording import cells

_BY = "the demo"


class Mechanic:
    def __init__(self, url: str, specs: list[PackSpec]) -> None:
        """Of these packs' repairs, only the first falls within the demo's history."""
        repairs = ((spec, work) for spec in specs for work in spec.replacements)
        spec, self._work = min(repairs, key=lambda repair: repair[1].day)
        self._url, self._pack_id = url, spec.pack_id
        self.at_s = spec.start_s + self._work.day * DAY_S

    async def repair(self) -> None:
        replaced = list(self._work.cells)
        out.print(
            f"\nDay {self._work.day}: the workshop replaces {cells(replaced)} of {self._pack_id}, "
            "and tells Packwatch.",
            style="bold",
        )
        for alert in (await self._report()).alerts:
            if alert.status == "firing" and alert.cells == replaced:
                outcome = {"outcome": "confirmed", "by": _BY}
                await self._call("POST", f"/v1/alerts/{alert.id}/outcome", outcome)
        record = {"kind": "cells_replaced", "cells": replaced, "at": self.at_s, "by": _BY}
        await self._call("POST", pack_path("/v1/records", self._pack_id), record)

    async def tell_gain(self) -> None:
        for gain in (record.gain for record in (await self._report()).records if record.gain):
            result = (
                f"has no known gain. {gain.unknown}"
                if gain.unknown
                else f"promised {gain.promised_kwh:.2f} kWh, and gained {gain.gained_kwh:.2f} kWh."
            )
            out.print(f"\nThe repair of {self._pack_id} {result}", style="bold")
            page = pack_path("/packs", self._pack_id)
            out.print(f"  {self._url}{page}#pack-1-workshop", soft_wrap=True)

    async def _report(self) -> Report:
        return Report.model_validate(await self._call("GET", pack_path("/v1/packs", self._pack_id)))

    async def _call(self, method: str, path: str, body: object = None) -> Any:
        async with httpx.AsyncClient(base_url=self._url, trust_env=False, timeout=60) as http:
            return (await http.request(method, path, json=body)).raise_for_status().json()
