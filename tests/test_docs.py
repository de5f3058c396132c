"""The README and the docs stay true: their code runs, their commands parse, and their links lead somewhere."""

import importlib
import re
import shlex
from pathlib import Path
from urllib.parse import unquote

import pytest
import typer

from gpytorch_localgrid import cli

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def blocks(page, *languages):
    return [code for language, code in FENCED.findall(page.read_text("utf-8")) if language in languages]


def prose(page):
    return FENCED.sub("", page.read_text("utf-8"))


def links(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page)))
    return [unquote(target) for target in targets if not re.match(r"\w+:", target)]


def anchors(page):
    """As a git host makes them, and as mkdocs.yml asks for."""
    titles = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def commands(page):
    """The arguments of each `localgrid` line."""
    lines = "".join(blocks(page, "sh", "bash", "shell")).replace("\\\n", " ").splitlines()
    split = [shlex.split(line, comments=True) for line in lines]
    return [words[1:] for words in split if words and Path(words[0]).name == "localgrid"]


def pages(having):
    chosen = [page for page in PAGES if having(page)]
    assert chosen
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.relative_to(ROOT).as_posix())


@pages(lambda page: blocks(page, "python"))
def test_a_page_runs_to_its_result(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, code = {}, "\n".join(blocks(page, "python"))
    exec(code, names)
    if "gp" in names:
        assert names["gp"].num_points > 0
    elif "variances" in names:
        assert names["variances"].min() > 0
    else:
        assert "\nassert " in code, "A page that makes no map must check its own result."


@pages(links)
def test_links_and_anchors_resolve(page):
    def resolves(link):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        return target.exists() and (not anchor or anchor in anchors(target))

    assert [link for link in links(page) if not resolves(link)] == []


@pages(prose)
def test_the_scripts_that_a_page_names_exist(page):
    named = re.findall(r"\b(?:benchmarks|examples|tests)/[a-z_0-9/]+\.py", page.read_text("utf-8"))
    assert [name for name in named if not (ROOT / name).is_file()] == []


@pytest.fixture(scope="module")
def subcommands():
    return typer.main.get_command(cli.app).commands


@pages(commands)
def test_commands_parse(page, subcommands):
    """Values are not converted, since the files that the lines name do not exist."""
    for name, *arguments in commands(page):
        command = subcommands[name]
        context = command.context_class(command)
        values, extra, _ = command.make_parser(context).parse_args(list(arguments))
        missing = [each.name for each in command.params if each.required and not values.get(each.name)]
        assert "--help" in arguments or not (extra or missing), (name, arguments)


@pytest.mark.parametrize("package", ["", ".fusion", ".lightning", ".botorch", ".distributed"])
def test_every_public_name_is_in_the_reference(package):
    module = importlib.import_module(f"gpytorch_localgrid{package}")
    reference = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/api/*.md"))
    listed = set(re.findall(r"^::: (\S+)", reference, re.MULTILINE))
    assert {f"{module.__name__}.{name}" for name in module.__all__} - listed == set()
