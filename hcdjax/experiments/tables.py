"""A table of text, and its forms for a terminal or Markdown, for LaTeX, and for a spreadsheet."""

import csv
import io
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from hcdjax.data.formats.tables import FORMULA
from hcdjax.errors import printable

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}", "~": r"$\sim$", "^": r"\^{}", "<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}",
    "]": "{]}", "*": "{*}", '"': "''", "±": r"$\pm$", "−": "$-$", "–": "--", "†": r"$^\dagger$", "‡": r"$^\ddagger$",
}  # fmt: skip
_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{graphicx}
\IfFileExists{booktabs.sty}{\usepackage{booktabs}}{\let\toprule\hline \let\midrule\hline \let\bottomrule\hline}
\pagestyle{empty}
\begin{document}
"""


class Bold(str):
    """The text of a cell that is the best of its column."""


class Table(NamedTuple):
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def as_text(self) -> str:
        """Markdown, with its columns lined up."""
        lines = [[printable(cell).replace("|", r"\|") for cell in row] for row in (self.header, *self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        body = ("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
        return "\n".join([printable(self.caption), "", *body]).lstrip()

    def as_latex(self) -> str:
        """It is shrunk if it is wider than the text."""

        def line(cells: Sequence[str]) -> str:
            escaped = (rf"\textbf{{\boldmath {_latex(x)}}}" if isinstance(x, Bold) else _latex(x) for x in cells)
            return " & ".join(escaped) + r" \\"

        return "\n".join(
            [
                r"\begin{table}[!ht]\centering",
                rf"\caption{{{_latex(self.caption)}}}\smallskip",
                r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
                rf"\begin{{tabular}}{{l{'c' * (len(self.header) - 1)}}}",
                *(r"\toprule", line(self.header), r"\midrule", *map(line, self.rows), r"\bottomrule"),
                r"\end{tabular}}",
                r"\end{table}",
            ]
        )


def latex_document(tables: Sequence[Table]) -> str:
    return _PREAMBLE + "".join(f"\n{table.as_latex()}\n" for table in tables) + "\n\\end{document}\n"


def csv_text(rows: Sequence[Mapping[str, Any]], first: Sequence[str]) -> str:
    """With the columns `first`, and then any others that a row has."""
    text = io.StringIO()
    writer = csv.DictWriter(
        text, list(dict.fromkeys([*first, *(name for row in rows for name in row)])), lineterminator="\n"
    )
    writer.writeheader()
    for row in rows:
        writer.writerow({name: f"'{x}" if isinstance(x, str) and FORMULA.match(x) else x for name, x in row.items()})
    return text.getvalue()


def _latex(text: str) -> str:
    """What pdfLaTeX has no glyph for is given by its code point."""

    def escaped(character: str) -> str:
        is_known = character <= "ÿ" and " " <= unicodedata.normalize("NFD", character)[0] <= "~"
        return _LATEX.get(character, character if is_known else f"{{[U+{ord(character):04X}]}}")

    return "".join(map(escaped, unicodedata.normalize("NFC", text)))
