"""The one writer of text, HTML and LaTeX tables. Every cell is plain text, and stays so."""

from __future__ import annotations

import html
import math
import textwrap
import unicodedata
from dataclasses import dataclass

_WIDTH = 88

_LATEX_SIGNS = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    # After a row's end, a bare [ or * would be read as an argument of it.
    "[": "{[}",
    "*": "{*}",
    "\n": " ",
    "−": "$-$",
    "×": r"$\times$",
    "·": r"$\cdot$",
    "≥": r"$\geq$",
    "≤": r"$\leq$",
    "∞": r"$\infty$",
    "∪": r"$\cup$",
}
_GREEK_COMMANDS = {"lamda": "lambda", "final sigma": "varsigma", "omicron": "mathit{o}"}
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΥΦΨΩ"
_GREEK_VARIANTS = {"ϑ": "vartheta", "ϕ": "phi", "ϵ": "epsilon", "ϱ": "varrho", "ϖ": "varpi", "µ": "mu"}


def _greek() -> dict[str, str]:
    """Commands for the Greek letters, which pdfLaTeX cannot read as they are."""
    commands = dict(_GREEK_VARIANTS)
    for letter in [*map(chr, range(ord("α"), ord("ω") + 1)), *_GREEK_CAPITALS]:
        name = unicodedata.name(letter).partition("LETTER ")[2].lower()
        name = _GREEK_COMMANDS.get(name, name)
        commands[letter] = name.capitalize() if letter.isupper() else name
    like_latin = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True))
    return {**{letter: f"$\\{command}$" for letter, command in commands.items()}, **like_latin}


_LATEX = str.maketrans({**_LATEX_SIGNS, **_greek()})


def number(value: float, digits: int = 6) -> str:
    """A figure to that many significant digits; blank for NaN."""
    return "" if math.isnan(value) else f"{value:#.{digits}g}".removesuffix(".")


@dataclass(frozen=True)
class Table:
    """Rows of cells. With a header, all columns but the first are figures and align right."""

    rows: tuple[tuple[str, ...], ...]
    header: tuple[str, ...] | None = None

    def _text(self) -> list[str]:
        rows = [self.header, *self.rows] if self.header else self.rows
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        if self.header is None:
            return [line for label, value in rows for line in _wrap(value, label.ljust(widths[0] + 2))]
        return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]

    def _html(self) -> str:
        def line(row: tuple[str, ...], tag: str) -> str:
            side = "right" if self.header else "left"
            cells = (f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>' for cell in row[1:])
            return f'<tr><th style="text-align:left">{html.escape(row[0])}</th>{"".join(cells)}</tr>'

        head = [f"<thead>{line(self.header, 'th')}</thead>"] if self.header else []
        return "\n".join(["<table>", *head, "<tbody>", *(line(row, "td") for row in self.rows), "</tbody></table>"])

    def _latex(self) -> str:
        def line(row: tuple[str, ...]) -> str:
            return " & ".join(cell.translate(_LATEX) for cell in row) + r" \\"

        columns = "l" + "r" * (len(self.header) - 1) if self.header else r"lp{0.65\linewidth}"
        head = [line(self.header), r"\hline"] if self.header else []
        body = [r"\hline", *head, *map(line, self.rows), r"\hline"]
        return "\n".join([rf"\begin{{tabular}}{{{columns}}}", *body, r"\end{tabular}"])


@dataclass(frozen=True, repr=False)
class Summary:
    """Tables that print as text, show as HTML in a notebook, and export to LaTeX."""

    _title: str
    _tables: tuple[Table, ...]
    _notes: tuple[str, ...] = ()

    def as_text(self) -> str:
        blocks = [table._text() for table in self._tables if table.rows]
        if self._notes:
            blocks.append([line for note in self._notes for line in _wrap(note, "")])
        width = max(len(line) for block in blocks for line in [self._title, *block])
        body = f"\n{'-' * width}\n".join("\n".join(block) for block in blocks)
        return f"{self._title}\n{'=' * width}\n{body}"

    def as_html(self) -> str:
        tables = (table._html() for table in self._tables if table.rows)
        notes = (f"<p>{html.escape(note)}</p>" for note in self._notes)
        # The classes keep MathJax from reading a name between two dollar signs as a formula.
        opening = f'<div class="tex2jax_ignore mathjax_ignore">\n<p><b>{html.escape(self._title)}</b></p>'
        return "\n".join([opening, *tables, *notes, "</div>"])

    def as_latex(self) -> str:
        """A fragment that needs no package."""
        tables = (table._latex() for table in self._tables if table.rows)
        notes = (rf"{{\footnotesize {note.translate(_LATEX)}\par}}" for note in self._notes)
        body = "\n\n\\smallskip\n".join([rf"\textbf{{{self._title.translate(_LATEX)}}}", *tables, *notes])
        return f"\\begin{{center}}\n{body}\n\\end{{center}}"

    __repr__ = as_text
    _repr_html_ = as_html


def _wrap(text: str, label: str) -> list[str]:
    indent = " " * (len(label) or 2)
    lines = textwrap.wrap(text, _WIDTH, initial_indent=label, subsequent_indent=indent, break_on_hyphens=False)
    return lines or [label.rstrip()]
