"""The work list: which packs the workshop should take first, and what each would gain."""

import csv
import io

from pydantic import BaseModel, Field

from packwatch.health.report import Digest
from packwatch.store.fleet_rows import RISKS, AdviceBrief
from packwatch.store.fleet_snapshot import Fleet
from packwatch.web import wording
from packwatch.web.cell_csv import as_text
from packwatch.web.listings import Paged
from packwatch.web.survey import Survey


class Job(BaseModel):
    pack_id: str
    vehicle_id: str | None
    fleet: str | None
    profile: str | None
    risk: str = Field(description=f"From the greatest: {', '.join(reversed(RISKS))}.")
    finding: str | None = Field(description="Of the gravest firing alert.")
    action: str | None = Field(description="What that alert asks for.")
    gain_kwh: float | None = Field(description="As of the last refit; null where unknown.")
    gain_from: str | None = Field(description="The work that would gain it.")
    soh: float | None


class WorkList(Paged):
    jobs: list[Job]


def jobs(fleet: Fleet, survey: Survey, indices: list[int]) -> list[Job]:
    found = []
    for index in indices:
        pack = fleet.unpack(survey.rows[index])
        digest = pack.digest or Digest(pack_id=pack.pack_id, cell_count=0)
        advice, risk = pack.outlook.advice, RISKS[int(survey.figures["risk"][index])]
        found.append(
            Job(
                **digest.model_dump(include={"pack_id", "vehicle_id", "fleet", "profile", "soh"}),
                risk=risk,
                finding=digest.headline if risk != "none" else None,
                action=digest.action if risk != "none" else None,
                gain_kwh=round(advice.gain_kwh, 3) if advice else None,
                gain_from=_work(advice) if advice else None,
            )
        )
    return found


def jobs_csv(found: list[Job]) -> str:
    out = io.StringIO()
    csv.writer(out).writerow(Job.model_fields)
    csv.writer(out, quoting=csv.QUOTE_NONNUMERIC).writerows(
        [as_text(value) if isinstance(value, str) else value for _, value in job] for job in found
    )
    return out.getvalue()


def _work(advice: AdviceBrief) -> str:
    if not advice.replacements:
        return "balancing"
    return f"replacing {wording.cells(sorted(advice.replacements[-1].cells))} and balancing"
