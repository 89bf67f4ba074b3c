"""MkDocs hooks: the README as the front page, the reference from the docstrings, and formulas as MathML."""

import ast
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
_FORMULA = re.compile(r"^\$\$(.+?)\$\$$", re.MULTILINE | re.DOTALL)
_TYPE_AND_DEFAULT = re.compile(r"(?<=</code></b>)\s+\(<code>.*?\)(?=\s+\u2013\s+<div)", re.DOTALL)


def on_files(files, config):
    readme = (
        (ROOT / "README.md").read_text().replace("](docs/", "](").replace("[BSD-3-Clause](LICENSE)", "BSD-3-Clause")
    )
    files.append(File.generated(config, "index.md", content=readme))
    return files


def _documented_paths():
    """Return where the exported names are defined, and where the other classes in tests/api.txt are."""
    source = ROOT / "src"
    homes = {}
    for file in sorted(source.rglob("*.py")):
        module = ".".join(file.relative_to(source).with_suffix("").parts)
        homes |= dict.fromkeys(re.findall(r"^class (\w+)", file.read_text(), re.MULTILINE), module)
    for node in ast.parse((source / "tiltcore/__init__.pyi").read_text()).body:
        if isinstance(node, ast.ImportFrom):
            homes |= {alias.name: node.module for alias in node.names}
    homes["datasets.us_macro"] = "tiltcore"

    pinned = (ROOT / "tests/api.txt").read_text()
    exported = re.findall(r"^tc\.(\S+)$", pinned, re.MULTILINE)
    others = re.findall(r"^(\w+)$", pinned, re.MULTILINE)
    return [[f"{homes[name]}.{name}" for name in names] for names in (exported, others)]


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "api.md":
        for title, paths in zip(("Public names", "Other results"), _documented_paths(), strict=True):
            markdown += f"\n\n## {title}\n\n" + "\n\n".join(f"::: {path}" for path in paths)
    return _FORMULA.sub(lambda match: f"<div>{convert(match[1], display='block')}</div>", markdown)


def on_page_content(html, page, **_):
    """Parameters described together would all get the first one's type and default. The signature has theirs."""
    return _TYPE_AND_DEFAULT.sub("", html) if page.file.src_uri == "api.md" else html
