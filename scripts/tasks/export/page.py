"""The files of an export."""

from collections.abc import Iterator

from odesim.scripts.report import Block, Headline, Table
from odesim.scripts.store.run_folder import RunFolder


def blocks(folder: RunFolder) -> Iterator[Block]:
    yield Headline("Exported files", "They lie beside this page.")
    yield Table(["File", "What it holds"], list(folder.read_json()["files"].items()))
