"""A table as LaTeX that compiles under any engine, with no package."""

import re
import unicodedata

from mcjax.errors import printable
from mcjax.results.legible import spelled

_TERMS = {
    "beta": r"$\beta$",
    "alpha0": r"$\alpha_0$",
    "alpha1": r"$\alpha_1$",
    "theta1": r"$\theta_1$",
    "s": "$s$",
    "least s": "Least $s$",
    "lower bound": "Lower bound",
    "upper bound": "Upper bound",
    "iv": "IV",
    "ols": "OLS",
    "reduced_form": "Reduced form",
    "first_stage": "First stage",
    "first_stage_f": "First-stage F",
    "effective_f": "Effective F",
    "anderson_rubin": "Anderson--Rubin",
}
_GREEK = (
    "α alpha β beta γ gamma δ delta ε varepsilon ζ zeta η eta θ theta ι iota κ kappa λ lambda μ mu "
    "µ mu ν nu ξ xi π pi ρ rho σ sigma ς varsigma τ tau υ upsilon φ phi χ chi ψ psi ω omega "
    "Γ Gamma Δ Delta Θ Theta Λ Lambda Ξ Xi Π Pi Σ Sigma Υ Upsilon Φ Phi Ψ Psi Ω Omega"
)
_SIGNS = (
    "≤ leq ≥ geq ≠ neq ≈ approx ≡ equiv ± pm × times ÷ div · cdot • bullet ∪ cup ∩ cap ∈ in "
    "∞ infty √ surd → rightarrow ← leftarrow ↑ uparrow ↓ downarrow ⇒ Rightarrow † dagger"
)
_LETTERS = "ß ss æ ae Æ AE œ oe Œ OE ø o Ø O ł l Ł L ı i § S £ pounds … ldots"
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307", "`'^~=u.", strict=True))
_ACCENTS |= dict(zip("\u0308\u030a\u030b\u030c\u0323\u0327", '"rHvdc', strict=True))


def _commands(pairs: str, form: str) -> dict[str, str]:
    words = pairs.split()
    return {sign: form % name for sign, name in zip(words[::2], words[1::2], strict=True)}


_CHARACTERS = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"${character}$" for character in "<>|"},
    # Braces keep these from being read as an option of the `\\` before them, or as a ligature.
    **{character: f"{{{character}}}" for character in "[]*-`'"},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",  # the text tilde is an accent
    "^": r"\textasciicircum{}",
    '"': r'\texttt{"}',
    **_commands(f"{_GREEK} {_SIGNS}", r"$\%s$"),
    **_commands(_LETTERS, r"{\%s}"),
    **{sign: f"$^{digit}$" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{sign: f"$_{digit}$" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{"−": "$-$", "°": r"$^\circ$", "–": "{--}", "—": "{---}"},
    **{"“": "{``}", "”": "{''}", "‘": "{`}", "’": "{'}"},
}
_RULE = r"\noalign{\smallskip}\hline\noalign{\smallskip}"
_IN_FIGURES = {"-": "$-$", "inf": r"$\infty$", "∪": r"$\cup$", "<": "$<$"}
# Its first argument where the engine or the document's font encoding has it, else its second.
_EITHER = r"\mcjaxchar"
_DEFINITION = (
    r"\providecommand{\mcjaxchar}[2]{\ifdefined\Umathchar#1\else"
    r"\ifnum\pdfstrcmp{\encodingdefault}{OT1}=0 #2\else"
    r"\ifcsname u8:\detokenize{#1}\endcsname#1\else#2\fi\fi\fi}%"
)


class Figures(str):
    """A cell of numbers, as opposed to a name that must stay text."""


class Term(str):
    """A result's own name for a line, as opposed to a label of the user's."""


def tabular(blocks: list[list[list[str]]], notes: str) -> str:
    """The blocks of rows, with a rule between them and the notes below."""
    lines = [rf"\begin{{tabular}}{{l{'c' * (len(blocks[0][0]) - 1)}}}", _RULE]
    for block in filter(None, blocks):
        lines += [*(" & ".join(map(_cell, row)) + r" \\" for row in block), _RULE]
    lines.append(r"\end{tabular}")
    if notes:
        lines.append(rf"\par\smallskip{{\footnotesize {_cell(notes)}\par}}")
    if any(_EITHER + "{" in line for line in lines):
        lines.insert(0, _DEFINITION)
    return "\n".join(lines) + "\n"


def escaped(text: str) -> str:
    """`text` as LaTeX that prints it."""
    source = "".join(map(_character, unicodedata.normalize("NFC", printable(text))))
    return re.sub(r"(?<=\w)\{-\}(?=\w)", "-", source)


def _cell(cell: str) -> str:
    if isinstance(cell, Figures):
        return re.sub("|".join(_IN_FIGURES), lambda found: _IN_FIGURES[found[0]], cell)
    return _TERMS[cell] if isinstance(cell, Term) and cell in _TERMS else escaped(cell)


def _character(character: str) -> str:
    if character in _CHARACTERS or character.isascii():
        return _CHARACTERS.get(character, character)
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return rf"{{\{_ACCENTS[marks[0]]}{{{letter}}}}}"
    return f"{_EITHER}{{{character}}}{{{escaped(spelled(character))}}}"
