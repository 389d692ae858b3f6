"""The table of public names in docs/architecture.md is the whole promise."""

import re
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parents[2]


def read(path):
    return path.read_text(encoding="utf-8")


def promised():
    section = read(ROOT / "docs/architecture.md").split("## Public names")[1].split("\n## ")[0]
    rows = re.findall(r"^\| `(odesim[\w.]*)` \| (.+) \|$", section, re.MULTILINE)
    return {package: set(re.findall(r"`(\w+)`", names)) for package, names in rows}


def test_the_page_lists_exactly_what_the_packages_export():
    exported = {}
    for folder in ("odesim", "fitting", "control", "hardware"):
        for path in (ROOT / folder).rglob("__init__.py"):
            name = ".".join(("odesim", *path.parent.relative_to(ROOT).parts[folder == "odesim" :]))
            if hasattr(package := import_module(name), "__all__"):
                exported[name] = {each for each in package.__all__ if getattr(package, each)}
    assert exported == promised()


def test_the_manual_and_the_examples_import_only_public_names():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*.*")]
    text = "\n".join(read(page) for page in pages if page.name != "extending.md")
    imports, public = re.findall(r"from (odesim[\w.]*) import \(?([\w, ]+)", text), promised()
    assert imports
    for package, names in imports:
        for name in re.findall(r"\w+", names):
            assert name in public.get(package, ()) or f"{package}.{name}" in public, (package, name)
