"""Fills the templates. Whatever they print is escaped, with its control characters spelt out."""

from importlib.resources import files
from urllib.parse import urlencode

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from sequencer.cells import as_text, document_cell
from sequencer.errors import SequencerError
from sequencer.server.pages.ledger import Ledger
from sequencer.server.pages.visit import Page, Visit
from sequencer.server.responses import Response, refusal

_HTML = b"text/html; charset=utf-8"
_PACKAGE = "sequencer.server.pages"
_STYLE = files(_PACKAGE).joinpath("templates", "style.css").read_bytes()


def link(page: str, /, **fields: object) -> str:
    query = urlencode({name: value for name, value in fields.items() if value})
    return f"{page}?{query}" if query else page


_TEMPLATES = Environment(
    loader=PackageLoader(_PACKAGE),
    autoescape=True,
    undefined=StrictUndefined,
    finalize=lambda value: value if isinstance(value, Markup) else as_text(value),
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.globals["link"] = link
_TEMPLATES.filters.update(
    cell=document_cell,
    grouped="{:,}".format,
    exact=lambda text: escape(text or ""),  # A form must send back the very same name.
)


def render(visit: Visit, template: str, **values: object) -> Response:
    page = _TEMPLATES.get_template(f"{template}.html").render(
        values,
        template=template,
        name=visit.context.processor.environment.settings.name,
        query=visit.query,
        tenant=visit.query.get("tenant"),
    )
    return Response(page.encode(), _HTML)


def still_reading(visit: Visit, ledger: Ledger) -> Response:
    """A page that reloads itself. Each reload reads more of the log, and nothing else does."""
    response = render(visit, "reading", ledger=ledger)
    response.status, response.headers = 503, [(b"refresh", b"1"), (b"retry-after", b"1")]
    return response


def for_people(page: Page) -> Page:
    """Wrap a page so that its errors are shown as HTML."""

    async def answer(visit: Visit) -> Response:
        try:
            return await page(visit)
        except SequencerError as error:
            response = refusal(error)
            response.body, response.content_type = render(visit, "error", error=error).body, _HTML
            return response

    return answer


async def stylesheet(visit: Visit) -> Response:
    return Response(_STYLE, b"text/css; charset=utf-8")
