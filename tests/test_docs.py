"""The manual must keep to the product."""

import os
import pkgutil
import re
import subprocess
import sys
import tomllib

import pytest
from typer.main import get_command

from packwatch.cli.main import app
from packwatch.telemetry.profile import Profile
from schemas.tables import pages
from tests.schemas.validation import validate
from tests.support.needs import ROOT, free_port, program
from tests.support.topics import Topics

PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("schemas/*.md")])


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)


def prose(path):
    return re.sub(r"^```.*?^```", "", path.read_text(), flags=re.S | re.M)


def with_brokers(example):
    """An example may show only a part of `[kafka]`."""
    if "kafka" in example:
        example["kafka"].setdefault("bootstrap_servers", "localhost:9092")
    return example


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(path).lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_reference_tables_are_what_the_models_give():
    wanted = pages()
    stale = [page.name for page, text in wanted.items() if page.read_text() != text]
    assert not stale, "run `make schemas`"
    assert "| `safety.runaway_c` | 80 |" in wanted[ROOT / "docs/configuration.md"]


def test_the_examples_of_configuration_and_profiles_have_valid_keys():
    for page in PAGES:
        for example in map(tomllib.loads, blocks(page, "toml")):
            is_profile = set(example) <= set(Profile.model_fields)
            validate(with_brokers(example), "profile" if is_profile else "configuration")


def test_every_command_and_option_that_is_quoted_exists():
    quoted = 0
    for page in PAGES:
        text = page.read_text().replace("\\\n", " ")
        for line in re.findall(r"(?:^|`|\$ )packwatch ([a-z][^`\n#]*)", text, re.M):
            command, words = get_command(app), line.split()
            while words and hasattr(command, "commands"):
                command = command.commands[words.pop(0)]
            options = {name for parameter in command.params for name in parameter.opts}
            assert {word for word in words if word.startswith("-")} <= options, line
            quoted += 1
    assert quoted > 30


def test_the_public_python_surface(capsys):
    for name in re.findall(r"`(packwatch\.[\w.]+)`", prose(ROOT / "docs/architecture.md")):
        assert pkgutil.resolve_name(name)
    exec(*blocks("docs/architecture.md", "python"), {})
    assert "Cell 2 rose to 4.400 V" in capsys.readouterr().out


def test_the_tutorial_works_as_written(kafka, tmp_path):
    """Only the addresses and the topics' names differ. The API page's frame is posted as well."""
    program("curl")
    topics, port = Topics(kafka), str(free_port())
    _install, *steps = blocks("docs/tutorial.md", "sh")
    steps += [block for block in blocks("docs/api.md", "sh") if "/v1/telemetry" in block]
    script = "trap 'kill $!; wait' EXIT\n" + "".join(steps).replace("8080", port)
    script = script.replace("localhost:9092", kafka).replace("packwatch.alerts", topics.alerts)
    script = script.replace("bms.telemetry", f"{topics.group}.telemetry")
    environment = os.environ | {
        "PATH": f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}",
        "no_proxy": "*",
        "COLUMNS": "200",
        "PACKWATCH_HTTP__PORT": port,
        "PACKWATCH_KAFKA__GROUP_ID": topics.group,
    }
    for key in ("dead_letter_topic", "alerts_topic", "assessments_topic", "workshop_topic"):
        environment[f"PACKWATCH_KAFKA__{key.upper()}"] = topics.settings()[key]

    command = ["timeout", "240", "bash", "-ec", script]  # which also ends the script's children
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)

    assert done.returncode == 0, done.stderr
    ((heading, summary),) = (text.splitlines() for text in blocks("docs/tutorial.md", "text"))
    cell_and_cause = summary.split(" about ")[0].strip()
    analysed, streamed = done.stdout.split('{"type":"alert.firing"')
    assert heading in analysed
    assert cell_and_cause in analysed
    assert cell_and_cause in streamed
    assert blocks("docs/api.md", "json")[0].strip() in streamed
    assert (tmp_path / "report.html").exists()
