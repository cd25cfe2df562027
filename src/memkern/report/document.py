"""What every page shares: it stands alone, with its style inside it and without scripts."""

from collections.abc import Iterable
from html import escape
from importlib.resources import files

from memkern import __version__
from memkern.io.options import printable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def document(heading: str, subject: str, body: Iterable[str]) -> str:
    """A web page. The `heading` and the `subject` are text, and the pieces of `body` are HTML."""
    heading, subject = escape(heading), escape(printable(subject))
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en-GB">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{heading}: {subject}</title>",
            f"<style>\n{files(__package__).joinpath('report.css').read_text('utf-8')}</style>",
            f"</head>\n<body>\n<header><h1>{heading}</h1><p>{subject}</p></header>\n<main>",
            *body,
            f"</main>\n<footer>Written by memkern {__version__}.</footer>\n</body>\n</html>\n",
        ]
    )
