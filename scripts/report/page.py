"""Blocks to HTML."""

import base64
import itertools
import re
from collections.abc import Iterable, Iterator
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import jinja2

from odesim import plugins
from odesim.errors import InputError
from odesim.io import write_atomically
from odesim.scripts.cli.keys import flatten
from odesim.scripts.report.blocks import Block, Figure, Headline, Link, Table, cell
from odesim.scripts.store.run_folder import RunFolder


def write_report(folder: RunFolder) -> Path:
    task = folder.manifest["task"]
    package = f"odesim.scripts.tasks.{task}"
    has_page = task.isidentifier() and find_spec(package) and find_spec(f"{package}.page")
    blocks = import_module(f"{package}.page").blocks if has_page else _plain
    if not has_page and task in plugins.installed("tasks"):
        blocks = getattr(plugins.load("tasks", task), "blocks", _plain)
    try:
        html = render(folder, blocks(folder))
    except KeyError as error:
        raise InputError(
            f"The results in {folder.path} lack {error}. Restore them, or run the task again."
        ) from error
    path = folder.file("report.html")
    write_atomically(path, html)
    return path.absolute()


def render(folder: RunFolder, blocks: Iterable[Block]) -> str:
    """The page of these blocks, with the run's config at its foot."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(cell=cell, address=_address, numeric_columns=_numeric_columns)
    environment.tests["link"] = lambda value: isinstance(value, Link)
    listed = list(blocks)
    return environment.get_template("page.html").render(
        run=folder.manifest,
        title=next((block.title for block in listed if isinstance(block, Headline)), "Report"),
        groups=[(kind.__name__, list(group)) for kind, group in itertools.groupby(listed, type)],
        config=(folder.path / "config.yaml").read_text(encoding="utf-8", errors="replace"),
    )


def _plain(folder: RunFolder) -> Iterator[Block]:
    """The page of a task that has none of its own."""
    yield Headline(f"odesim {folder.manifest['task']}")
    yield Table(["Key", "Value"], list(flatten(folder.read_json()).items()), digits=4)


def _address(figure: Figure) -> str:
    # As an image, a figure can be saved from the page, and nothing in it can run.
    content = base64.b64encode(figure.svg.encode("utf-8", "replace")).decode()
    return f"data:image/svg+xml;base64,{content}"


def _numeric_columns(table: Table) -> list[bool]:
    return [
        any(re.fullmatch(r"-?[\d.]+(e-?\d+)?", cell(row[column])) for row in table.rows)
        for column in range(len(table.columns))
    ]
