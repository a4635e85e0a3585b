"""A report as sections of rows, and its three forms."""

import base64
import re
import textwrap
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

_WIDTH = 100
_MOST_LINES, _MOST_ROWS = 20, 200  # of one section: in a text or a notebook, and on a page


class Section(NamedTuple):
    """A table, with the rows that matter most first.

    Attributes:
        sentence: Turns the cells of a row into its line of the text, by `str.format`.
        rest: Where the user finds the rows that are not shown.
        hidden: How many rows were too many even to be listed here.
    """

    title: str
    columns: tuple[str, ...]
    sentence: str
    rows: Sequence[tuple[str, ...]]
    rest: str = ""
    hidden: int = 0

    @classmethod
    def of_sentences(cls, title: str, sentences: Sequence[str], rest: str = "") -> "Section":
        return cls(title, (), "{0}", [(each,) for each in sentences], rest)

    def shown(self, most: int) -> tuple[Sequence[tuple[str, ...]], str]:
        """Return its first rows, and a sentence on the others if there are any."""
        if not (more := max(len(self.rows) - most, 0) + self.hidden):
            return self.rows, ""
        sentence = f"{more} more are in {self.rest}." if self.rest else f"{more} more."
        return self.rows[:most], sentence


class Document(NamedTuple):
    title: str
    headline: str
    sections: Sequence[Section] = ()

    def text(self) -> str:
        lines = [textwrap.fill(self.headline, _WIDTH)]
        for section in (each for each in self.sections if each.rows):
            rows, more = section.shown(_MOST_LINES)
            items = [section.sentence.format(*row) for row in rows] + ([more] if more else [])
            lines += [f"{section.title}:"]
            lines += [_wrapped(each) for each in items]
        return "\n".join(lines)

    def fragment(self) -> str:
        """Return it as HTML for a notebook."""
        return _template("tables.html").render(document=self, most=_MOST_LINES)

    def page(self, pictures: Mapping[str, bytes] | None) -> str:
        """Return a whole page with these PNG pictures, by caption. None says why it has none."""
        inline = None
        if pictures is not None:
            inline = {caption: base64.b64encode(png).decode() for caption, png in pictures.items()}
        return _template("page.html").render(document=self, most=_MOST_ROWS, pictures=inline)


@cache
def _template(name: str) -> Any:
    """Everything that goes into a template is escaped, so the net's names stay text."""
    import jinja2

    loader = jinja2.PackageLoader("pp_robust_se", "report")
    options: dict[str, Any] = {"trim_blocks": True, "lstrip_blocks": True}
    return jinja2.Environment(loader=loader, autoescape=True, **options).get_template(name)


def _wrapped(item: str) -> str:
    """Return it as an item of a list. No line begins with a unit or ends in a sign."""
    joined = re.sub(r"(?<=[\d±]) (?=[%±\d]|pu\b|M[Wv]|kA\b)", "\0", item)
    options: dict[str, Any] = {"break_on_hyphens": False, "break_long_words": False}
    return textwrap.fill(
        joined, _WIDTH, initial_indent="- ", subsequent_indent="  ", **options
    ).replace("\0", " ")
