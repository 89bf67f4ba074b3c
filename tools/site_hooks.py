"""MkDocs hooks: the README as the front page, the reference from the docstrings, and formulas as MathML."""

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


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "api.md":
        pinned = re.findall(r"^(\S+) = (\S+)$", (ROOT / "tests/api.txt").read_text(), re.MULTILINE)
        for title, exported in (("Public names", True), ("Results", False)):
            paths = [path for name, path in pinned if name.startswith("tc.") == exported]
            markdown += f"\n\n## {title}\n\n" + "\n\n".join(f"::: {path}" for path in paths)
    return _FORMULA.sub(lambda match: f"<div>{convert(match[1], display='block')}</div>", markdown)


def on_page_content(html, page, **_):
    """Parameters described together would all get the first one's type and default. The signature has theirs."""
    return _TYPE_AND_DEFAULT.sub("", html) if page.file.src_uri == "api.md" else html
