"""The docs are run, and held against the code.

A `python` or `sh` block is run. A `toml` or `python` block that starts `# NAME` is saved as that file, one
that starts `# Add to NAME` is appended, and a `csv NAME` block is saved. `bash` and `py` blocks install
things, need a cluster or outside data, or are tested with the server.
"""

import dataclasses
import inspect
import re
import shlex
import textwrap
import tomllib
from pathlib import Path

import pytest
from typer.main import get_command

import mecnet
from mecnet import envs, theory
from mecnet.cli.main import app
from mecnet.engines.simpy.devices import Devices
from mecnet.results.rows import point_rows
from mecnet.scenario.messages import sections
from mecnet.scenario.schema import Settings
from tests.support import LONG, ROOT, run

PAGES = [ROOT / "README.md", ROOT / "results" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def text(name):
    return (ROOT / name).read_text(encoding="utf-8")


def blocks(page):
    return re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE)


def quoted(name):
    return {word for code in re.findall(r"`([^`\n]+)`", text(name)) for word in re.findall(r"[\w.-]+", code)}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: str(page.relative_to(ROOT))
)
def test_a_pages_commands_and_snippets_run(page, command, request, monkeypatch):
    if not LONG:
        request.getfixturevalue("coarse")
        monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    names = {"__name__": "__main__"}
    for kind, file, code in blocks(page):
        if kind == "python":
            exec(code, names)
            if named := re.match(r"# (\S+\.py)\n", code):
                Path(named[1]).write_text(code, encoding="utf-8")
        elif kind == "py":
            compile(code, page, "exec")
        elif kind == "sh":
            for line in code.splitlines():
                program, *arguments = shlex.split(line)
                done = command(*arguments)
                assert (program, done.status) == ("mecnet", 0), done.err
        elif kind == "csv":
            Path(file).write_text(code, encoding="utf-8")
        elif kind == "toml":
            assert tomllib.loads(code)
            if named := re.match(r"# (Add to )?(\S+\.toml)\n", code):
                with Path(named[2]).open("a" if named[1] else "w", encoding="utf-8") as scenario:
                    scenario.write(code)


def test_the_readme_shows_the_default_runs_real_output(command):
    (shown,) = [code for kind, _, code in blocks("README.md") if kind == "text"]
    assert command("run").out.split() == shown.split()


def test_the_architecture_shows_the_tasks_real_process():
    (shown,) = [code for _, _, code in blocks("docs/architecture.md")]
    assert shown == textwrap.dedent(inspect.getsource(Devices.offload))


def test_the_worked_policies_are_short():
    assert [len(code.splitlines()) < 30 for _, _, code in blocks("docs/policies.md")] == [True, True]


def test_the_reference_has_every_scenario_key_and_no_other():
    keys = {f"{name}.{key}" for name, section in sections().items() for key in section.model_fields}
    keys |= set(Settings.model_fields) - set(sections())
    assert set(re.findall(r"^\| `([\w.]+)`", text("docs/scenario.md"), re.MULTILINE)) == keys


def test_the_reference_has_every_command_and_flag():
    commands = get_command(app).commands
    flags = {
        flag for own in commands.values() for option in own.params for flag in option.opts if flag[0] == "-"
    }
    assert flags | set(commands) <= quoted("docs/commands.md")


def test_the_reference_has_every_result():
    result = run("paper", {"arrivals.rounds": 30})
    summary, plan = result.summary, result.summary["plan"]["stations"][0]
    tables = (
        summary,
        summary["programs"][0],
        summary["stations"][0],
        summary["devices"],
        summary["offloaders"],
    )
    names = {
        key for table in (*tables, summary["devices"]["regret"], plan, plan["programs"][0]) for key in table
    }
    names |= {re.sub("_(low|high)$", "", column) for column in point_rows(summary)[0]} | set(result.tasks)
    assert names <= quoted("docs/results.md")


def test_the_reference_has_the_whole_api():
    views = (mecnet.TaskView, mecnet.OptionView, mecnet.StationView, mecnet.ProgramView)
    names = {*mecnet.__all__, *theory.__all__, *envs.__all__}
    names |= {field.name for view in views for field in dataclasses.fields(view)}
    assert names <= {word.removeprefix("mecnet.") for word in quoted("docs/api.md")}
    assert all(getattr(mecnet, name) for name in mecnet.__all__)


@each_page
def test_links_lead_somewhere(page):
    for link in re.findall(r'(?:\]\(|src=")(?!http)([^)"]+)', text(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], link


def test_the_guide_to_learning_names_every_observation():
    features = (*envs.Offloading("paper").features, *envs.Pricing("shift").features)
    assert {name.rpartition(".")[2] for name in features} <= quoted("docs/learning.md")
