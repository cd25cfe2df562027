"""Putting a report together, from sections that are made side by side and may fail."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from html import escape

from memkern._markup import bullets, paragraph
from memkern._parallel import one_thread, progress_bar
from memkern.errors import MemkernWarning
from memkern.learn.result import Fit
from memkern.report.attempts import Attempts
from memkern.report.document import document
from memkern.report.findings import all_cautions

Section = tuple[str, str, Callable[[], str]]
"""An anchor, a heading, and what makes the HTML under it."""


def _section_name(heading: str) -> str:
    return f'the section "{heading}" of the report'


def with_warnings(make: Callable[[], str]) -> tuple[str, list[str]]:
    """The text that `make` gives, and memkern's own warnings on the way."""
    with warnings.catch_warnings(record=True) as caught, one_thread():
        warnings.simplefilter("always", MemkernWarning)
        text = make()
    own = (str(one.message) for one in caught if issubclass(one.category, MemkernWarning))
    return text, list(dict.fromkeys(own))


class Page(ABC):
    """One web page, with its pictures inside it, that needs no network and no scripts."""

    fit: Fit
    progress: bool | None

    @property
    @abstractmethod
    def headlines(self) -> list[tuple[str, str]]:
        """The heading and the text of each line of the summary."""

    @abstractmethod
    def _sections(self) -> list[Section]:
        """The sections, in the order of the page."""

    @abstractmethod
    def _gaps(self) -> list[str]:
        """What the data do not determine, in sentences."""

    @abstractmethod
    def _title(self) -> str:
        """The title, if none is given."""

    @cached_property
    def attempts(self) -> Attempts:
        """How the parts are made, and which are missing. Assign another to forgive more."""
        return Attempts()

    def _kernel_lines(self) -> list[tuple[str, str]]:
        return self.attempts.run("the kernel's uncertainty", lambda: self.fit._kernel_facts) or []

    def _start(self, sections: list[Section]) -> None:
        for _, heading, make in sections:
            self.attempts.start(_section_name(heading), partial(with_warnings, make))

    def _made(self, sections: list[Section]) -> list[str]:
        """The HTML of the sections, side by side if there are workers. One that fails says why."""
        self._kernel_lines()  # finds the uncertainty here, so that no worker has to
        self._start([one for one in sections if one[0] != "markov"])
        _ = self.headlines  # waits for the verdict on memory, which that section needs
        self._start(sections)
        made = []
        with progress_bar("report", len(sections), self.progress) as bar:
            for _, heading, make in sections:
                made.append(self._section(_section_name(heading), make))
                bar.update()
        return made

    def _section(self, name: str, make: Callable[[], str]) -> str:
        """A section, and under it any warning that the top of the page does not give."""
        made = self.attempts.run(name, partial(with_warnings, make))
        if made is None:
            text = paragraph(f"This could not be computed. {self.attempts.missing[name]}")
            return f'<div class="caution">{text}</div>'
        html, texts = made
        new = [text for text in texts if text not in (*self.fit.notes, *self.fit.undetermined)]
        return html + (f'<div class="caution">{bullets(new)}</div>' if new else "")

    def html(self, title: str | None = None) -> str:
        """The page."""
        fit, account = self.fit, getattr(self.fit.data, "account", "")
        planned = self._sections()
        sections = [
            (*one[:2], html) for one, html in zip(planned, self._made(planned), strict=True)
        ]
        if account:
            sections.append(("files", "How the files were read", f"<pre>{escape(account)}</pre>"))
        boxes = [
            ("Cautions", all_cautions(fit)),
            ("What the data do not determine", self._gaps()),
        ]
        body = [
            "<dl>",
            *(f"<dt>{key}</dt><dd>{escape(text)}</dd>" for key, text in self.headlines),
            "</dl>",
            *(
                f'<section class="caution"><h2>{h}</h2>{bullets(t)}</section>'
                for h, t in boxes
                if t
            ),
            "<nav>" + "".join(f'<a href="#{key}">{n}</a>' for key, n, _ in sections) + "</nav>",
            *(f'<section id="{key}"><h2>{n}</h2>\n{html}</section>' for key, n, html in sections),
        ]
        return document("Memory kernel report", title or self._title(), body)
