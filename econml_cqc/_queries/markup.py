"""A summary's lines and tables in HTML and LaTeX. Whatever a name holds, it stays text."""

import re
from html import escape
from typing import Any

_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # after a line break it would open an optional argument
        "]": "{]}",
        "\n": " ",
    }
)


def html_lines(lines: list[str]) -> str:
    return f"<p>{'<br>'.join(map(_html, lines))}</p>"


def html_table(table: Any) -> str:
    header, *body = ([_html(cell) for cell in row] for row in _cells(table))
    rows = ["".join(f"<th>{cell}</th>" for cell in header)]
    rows += [f"<th>{name}</th>" + "".join(f"<td>{c}</td>" for c in rest) for name, *rest in body]
    lines = [f"<caption>{_html(table.title or '')}</caption>", *(f"<tr>{r}</tr>" for r in rows)]
    return "\n".join(['<table class="simpletable">', *lines, "</table>"])


def latex_lines(lines: list[str]) -> str:
    return "\\noindent " + "\\newline\n".join(map(_latex, lines))


def latex_table(table: Any) -> str:
    """A captioned float that needs no package."""
    cells = _cells(table)
    header, *body = (
        " & ".join(re.sub(r"^-(?=\d)", "$-$", _latex(cell)) for cell in row) + r" \\"
        for row in cells
    )
    opening = [
        r"\begin{table}[htbp]",
        r"\centering",
        rf"\caption{{{_latex(table.title or '')}}}",
        r"\smallskip",  # a caption above a table would touch its top rule
        rf"\begin{{tabular}}{{l{'r' * (len(cells[0]) - 1)}}}",
    ]
    rule = r"\hline"
    return "\n".join([*opening, rule, header, rule, *body, rule, r"\end{tabular}", r"\end{table}"])


def _cells(table: Any) -> list[list[str]]:
    return [[str(cell.data) for cell in row] for row in table]


def _html(text: str) -> str:
    # A notebook would set what lies between two dollar signs as mathematics.
    return escape(text).replace("$", "<span>$</span>")


def _latex(text: str) -> str:
    return text.translate(_LATEX)
