"""Tables for LaTeX. They need the package booktabs, and nothing else."""

import re
import unicodedata
from collections.abc import Sequence

_ESCAPES = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "−": "$-$",
    "∞": r"$\infty$",
    "\n": " ",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"


def _escaped(character: str) -> str:
    kind, _, _ = unicodedata.decomposition(character).partition(" ")
    plain = unicodedata.normalize("NFKC", character)
    if kind in ("<sub>", "<super>"):
        return f"\\text{kind.strip('<>')}script{{{text(plain)}}}"
    if plain != character and plain in _GREEK:  # a variant, such as ϵ, or the micro sign
        character = plain
    if character in _GREEK:  # pdfLaTeX has these in mathematics alone
        letter = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{letter.capitalize() if character.isupper() else letter}$"
    return _ESCAPES.get(character, character)


def text(plain: str) -> str:
    """Any text, so that it prints as it is."""
    guard = "{}" if plain.lstrip().startswith(("[", "*")) else ""  # or they would be a part of the line break before
    return guard + "".join(map(_escaped, plain))


def figure(printed: str) -> str:
    """A number as `tables.number` or `tables.with_error` prints it."""
    if printed == "-":
        return "--"
    with_powers = re.sub(r"e([+-]\d+)", lambda match: rf"\times10^{{{int(match[1])}}}", printed)
    return "$" + with_powers.replace("inf", r"\infty") + "$"


def table(
    header: Sequence[str], groups: Sequence[Sequence[Sequence[str]]], labels: int, caption: str | None = None
) -> str:
    """A `tabular` of groups of rows, whose first columns are `labels`. With a caption it is put in a `table`."""

    def line(cells: Sequence[str]) -> str:
        return " & ".join(cells) + r" \\"

    alignment = "l" * labels + "r" * (len(header) - labels)
    body = "\n\\addlinespace\n".join("\n".join(map(line, rows)) for rows in groups)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", line(header), r"\midrule", body, r"\bottomrule"]
    lines.append(r"\end{tabular}")
    if caption is not None:
        lines = [r"\begin{table}", r"\centering", rf"\caption{{{caption}}}", *lines, r"\end{table}"]
    return "\n".join(lines) + "\n"
