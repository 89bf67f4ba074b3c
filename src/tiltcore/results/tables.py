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
    """Return commands for the Greek letters, which pdfLaTeX cannot read as they are."""
    commands = dict(_GREEK_VARIANTS)
    for letter in [*map(chr, range(ord("α"), ord("ω") + 1)), *_GREEK_CAPITALS]:
        name = unicodedata.name(letter).partition("LETTER ")[2].lower()
        name = _GREEK_COMMANDS.get(name, name)
        commands[letter] = name.capitalize() if letter.isupper() else name
    like_latin = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True))
    return {**{letter: f"$\\{command}$" for letter, command in commands.items()}, **like_latin}


_LATEX = str.maketrans({**_LATEX_SIGNS, **_greek()})


def number(value: float, digits: int = 6) -> str:
    """Return a figure to that many significant digits, or a blank for NaN."""
    if math.isnan(value):
        return ""
    return f"{value:#.{digits}g}".removesuffix(".")


@dataclass(frozen=True)
class Table:
    """Rows of cells. With a header, all columns but the first are figures and align right."""

    rows: tuple[tuple[str, ...], ...]
    header: tuple[str, ...] | None = None

    def text_lines(self) -> list[str]:
        """Return the lines of the table as text. Without a header, each row is a label and a value that wraps."""
        rows = [self.header, *self.rows] if self.header else self.rows
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = []
        for label, *cells in rows:
            if self.header is None:
                [value] = cells
                lines += _wrap(value, label.ljust(widths[0] + 2))
            else:
                figures = map(str.rjust, cells, widths[1:])
                lines.append("  ".join([label.ljust(widths[0]), *figures]).rstrip())
        return lines

    def as_html(self) -> str:
        """Return the table as an HTML element."""
        alignment = "right" if self.header else "left"
        lines = ["<table>"]
        if self.header:
            lines.append(f"<thead>{_html_row(self.header, 'th', alignment)}</thead>")
        lines.append("<tbody>")
        lines += [_html_row(row, "td", alignment) for row in self.rows]
        lines.append("</tbody></table>")
        return "\n".join(lines)

    def as_latex(self) -> str:
        """Return the table as a LaTeX tabular."""
        columns = r"lp{0.65\linewidth}"
        head = []
        if self.header:
            columns = "l" + "r" * (len(self.header) - 1)
            head = [_latex_row(self.header), r"\hline"]
        body = [r"\hline", *head, *map(_latex_row, self.rows), r"\hline"]
        return "\n".join([rf"\begin{{tabular}}{{{columns}}}", *body, r"\end{tabular}"])


@dataclass(frozen=True, repr=False)
class Summary:
    """Tables that print as text, show as HTML in a notebook, and export to LaTeX."""

    _title: str
    _tables: tuple[Table, ...]
    _notes: tuple[str, ...] = ()

    def as_text(self) -> str:
        """Return the summary as plain text, as `print` shows it."""
        blocks = [table.text_lines() for table in self._tables if table.rows]
        if self._notes:
            blocks.append([line for note in self._notes for line in _wrap(note, "")])
        width = max(len(line) for block in blocks for line in [self._title, *block])
        separator = "\n" + "-" * width + "\n"
        body = separator.join("\n".join(block) for block in blocks)
        return "\n".join([self._title, "=" * width, body])

    def as_html(self) -> str:
        """Return the summary as a fragment of HTML, as a notebook shows it."""
        # The classes keep MathJax from reading a name between two dollar signs as a formula.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        title = f"<p><b>{html.escape(self._title)}</b></p>"
        tables = [table.as_html() for table in self._tables if table.rows]
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        return "\n".join([opening, title, *tables, *notes, "</div>"])

    def as_latex(self) -> str:
        """Return the summary as a fragment of LaTeX that needs no package."""
        title = rf"\textbf{{{self._title.translate(_LATEX)}}}"
        tables = [table.as_latex() for table in self._tables if table.rows]
        notes = [rf"{{\footnotesize {note.translate(_LATEX)}\par}}" for note in self._notes]
        body = "\n\n\\smallskip\n".join([title, *tables, *notes])
        return f"\\begin{{center}}\n{body}\n\\end{{center}}"

    __repr__ = as_text
    _repr_html_ = as_html


def _html_row(row: tuple[str, ...], tag: str, alignment: str) -> str:
    """Return one row of HTML. Its first cell is a label, and the others take that tag and alignment."""
    label = f'<th style="text-align:left">{html.escape(row[0])}</th>'
    cells = "".join(f'<{tag} style="text-align:{alignment}">{html.escape(cell)}</{tag}>' for cell in row[1:])
    return f"<tr>{label}{cells}</tr>"


def _latex_row(row: tuple[str, ...]) -> str:
    """Return one row of a tabular, with every special character escaped."""
    return " & ".join(cell.translate(_LATEX) for cell in row) + r" \\"


def _wrap(text: str, label: str) -> list[str]:
    """Return the lines of a text that follows a label, with the later ones indented."""
    indent = " " * (len(label) or 2)
    lines = textwrap.wrap(text, _WIDTH, initial_indent=label, subsequent_indent=indent, break_on_hyphens=False)
    return lines or [label.rstrip()]
