import io
import json
import sys

import pytest

from packwatch.health import parallel
from packwatch.health.crew import Crew
from tests.support.frames import frame

OVERVOLTAGE = [frame(10 * n, {2: 4.45} if n > 5 else None) for n in range(20)]


@pytest.fixture
def log(tmp_path):
    def write(frames, name="log.jsonl"):
        (tmp_path / name).write_text("".join(json.dumps(fields) + "\n" for fields in frames))
        return tmp_path / name

    return write


def test_the_summary_opens_with_the_alert_and_says_what_is_unknown(run, log):
    code, out, err = run("analyze", log(OVERVOLTAGE))
    assert code == 0
    assert out.index("CRITICAL cell_overvoltage") < out.index("Unknown")
    assert "Cell 2 rose to 4.450 V" in out
    assert "20 frames" in err


def test_every_null_in_the_json_has_a_reason(run, log):
    (report,) = json.loads(run("analyze", log(OVERVOLTAGE), "--json").out)["packs"]
    nulls = [key for key in ("soh", "consistency", "reliability", "advice") if report[key] is None]
    nulls += [f"cells.{key}" for key, value in report["cells"][0].items() if value is None]
    assert len(nulls) >= 6
    assert set(nulls) <= report["unknown"].keys()


def test_files_of_one_pack_are_taken_in_order_of_time(run, log):
    early, late = log(OVERVOLTAGE[:8], "b.jsonl"), log(OVERVOLTAGE[8:], "a.jsonl")
    whole = run("analyze", log(OVERVOLTAGE), "--json").out
    assert run("analyze", late, early, "--json").out == whole


def test_unreadable_rows_are_counted_and_named(run, log):
    code, out, err = run("analyze", log([*OVERVOLTAGE, {"pack_id": "p"}]), "--json")
    assert (code, json.loads(out)["packs"][0]["frames"]["rejected"]) == (0, 1)
    assert "line 21: timestamp" in err


def test_a_pack_id_cannot_drive_the_terminal(run, log):
    out = run("analyze", log([frame(0, pack_id="\x1b[2J[bold]x")])).out
    assert "\x1b" not in out
    assert "[bold]x" in out


def test_bad_input_exits_2_with_the_cause(run, log, tmp_path):
    (tmp_path / "profile.toml").write_text('chemistry = "lead"')
    good = log(OVERVOLTAGE)
    for arguments, cause in [
        ([tmp_path / "absent.csv"], "absent.csv"),
        ([log([], "empty.csv")], "empty.csv"),
        ([good, "--profile", tmp_path / "profile.toml"], "chemistry"),
        ([good, "--html", tmp_path / "no" / "page.html"], "page.html"),
        ([good, "--html", good], "overwrite"),
        (
            [good, "--profile", tmp_path / "profile.toml", "--html", tmp_path / "profile.toml"],
            "overwrite",
        ),
    ]:
        code, out, err = run("analyze", *arguments)
        assert (code, out, cause in err) == (2, "", True)


def test_a_configuration_gives_each_pack_its_profile_unless_one_is_named(run, log, tmp_path):
    (tmp_path / "van.toml").write_text("chemistry = 'nmc'")
    (tmp_path / "bus.toml").write_text("chemistry = 'lfp'")
    (tmp_path / "service.toml").write_text(
        "[profiles]\ndefault = 'van.toml'\nbus = 'bus.toml'\n[assign_profiles]\n'bus-*' = 'bus'"
    )
    both = log([frame(10 * n, pack_id=name) for n in range(20) for name in ("bus-1", "van-1")])

    def judged(*more):
        out = run("analyze", both, "--json", "--config", tmp_path / "service.toml", *more).out
        packs = json.loads(out)["packs"]
        return [(pack["profile"], {alert["type"] for alert in pack["alerts"]}) for pack in packs]

    # 3.8 V is too much for LFP alone.
    assert judged() == [("bus", {"cell_overvoltage"}), ("default", set())]
    assert judged("--profile", tmp_path / "van.toml") == [("default", set())] * 2


def test_packs_shared_among_processes_give_the_same_reports(run, tmp_path, monkeypatch):
    fleet, profile = tmp_path / "fleet.csv", tmp_path / "profile.toml"
    size = ("--packs", 3, "--cells", 12, "--days", 1, "--interval", 30, "--chemistry", "nmc")
    assert run("simulate", *size, "--start", "2025-01-01T05:00Z", "--out", fleet).code == 0
    profile.write_text("chemistry = 'nmc'")
    # The first file's pack is begun here and handed over, and the second file has a bad row.
    header, *rows = fleet.read_text().splitlines(keepends=True)
    (tmp_path / "first.csv").write_text("".join([header, *rows[:20]]))
    fleet.write_text("".join([header, *rows[20:], rows[-1].replace("2025", "x", 1)]))
    monkeypatch.setattr(parallel, "WORTH_SHARING_FRAMES", 500)
    monkeypatch.setattr(parallel, "_FRAMES_OF_A_ROUND", 10)

    def analysed(jobs):
        page, files = tmp_path / "page.html", (tmp_path / "first.csv", fleet)
        result = run(
            "analyze", *files, "--profile", profile, "--json", "--jobs", jobs, "--html", page
        )
        return result, page.read_text()

    alone = analysed(1)
    assert sum(pack["frames"]["rejected"] for pack in json.loads(alone[0].out)["packs"]) == 1
    # Once there is another process, every job is left to it.
    do_waiting, crews = Crew._do_waiting, []
    monkeypatch.setattr(
        Crew, "_do_waiting", lambda crew: crews.append(len(crew)) if crew else do_waiting(crew)
    )
    assert analysed(2) == alone
    assert set(crews) == {1}


@pytest.mark.parametrize(
    ("command", "shown"), [("analyze", rb"Zo\u00eb"), ("replay", "Zoë".encode())]
)
def test_a_pack_id_survives_an_ascii_terminal(run, log, monkeypatch, command, shown):
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert run(command, log([frame(0, pack_id="Zoë")])).code == 0
    terminal.flush()
    assert shown in terminal.buffer.getvalue()
