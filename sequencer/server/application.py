"""The ASGI application: it checks each request, and hands it to the commands or to a page."""

from functools import partial
from urllib.parse import parse_qsl

from sequencer.api.transports.embedded import EmbeddedTransport
from sequencer.errors import AccessDenied, InvalidInput, LogNotFound, SequencerError
from sequencer.protocol.health import health_page
from sequencer.protocol.messages import MAX_BODY_BYTES, NAME_HEADER
from sequencer.server.access import Gate
from sequencer.server.commands import CommandEndpoint
from sequencer.server.pages.routes import PAGES
from sequencer.server.pages.visit import PageContext, Visit
from sequencer.server.readiness import Readiness
from sequencer.server.responses import JSON, Response, refusal
from sequencer.server.sending import Message, Receive, Send, send_response
from sequencer.server.shortcut import SHORTCUT

Headers = dict[bytes, bytes]

_NAME_HEADER = NAME_HEADER.lower().encode()
_ONE_COMMAND = "/v1/commands/"
_PROBES = ("/live", "/ready")
# No other site may embed or frame our pages, which load only their stylesheet and run no script.
_PAGE_HEADERS = [
    (b"cache-control", b"no-store"),
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"referrer-policy", b"no-referrer"),
    (b"x-content-type-options", b"nosniff"),
    (
        b"content-security-policy",
        b"default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; "
        b"base-uri 'none'; frame-ancestors 'none'",
    ),
]


class Application:
    def __init__(self, transport: EmbeddedTransport, gate: Gate) -> None:
        self._gate = gate
        self._name = transport.processor.environment.settings.name
        self._page_context = PageContext(transport, lambda: self._commands.last_answer_at)
        self._commands = CommandEndpoint(transport)
        self._readiness = Readiness(transport.processor)

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        response = await self._respond(scope, dict(scope["headers"]), receive)
        if scope["method"] != "POST":
            response.headers = [*response.headers, *_PAGE_HEADERS]
        await send_response(response, scope, receive, send)

    async def _respond(self, scope: Message, headers: Headers, receive: Receive) -> Response:
        path, method = scope["path"], scope["method"]
        if path not in _PROBES:
            try:
                self._gate.check_host(headers.get(b"host", b""))
            except AccessDenied as error:
                return refusal(error, 421)
        if path == "/v1/commands" or path.startswith(_ONE_COMMAND):
            if method != "POST":
                return _only(b"POST")
            return await self._command(scope, headers, receive)
        if path not in PAGES and path not in (*_PROBES, "/metrics"):
            return refusal(InvalidInput("there is no such page; see /v1/openapi.json"), 404)
        if method not in ("GET", "HEAD"):
            return _only(b"GET, HEAD")
        if path in PAGES:
            return await self._page(path, scope["query_string"], headers)
        obstacles = await self._readiness.obstacles() if path == "/ready" else []
        status, content_type, body = health_page(path.encode(), lambda: obstacles)
        return Response(body, content_type.encode(), status)

    async def _command(self, scope: Message, headers: Headers, receive: Receive) -> Response:
        right = self._gate.right_of(headers.get(b"authorization", b""))
        if not right:
            return _ask_for_token(b"Bearer")
        # A browser lets another site send JSON only after a CORS consent, which we never give.
        content_type = headers.get(b"content-type", b"")
        if content_type != JSON and content_type.partition(b";")[0].strip().lower() != JSON:
            return refusal(InvalidInput("send the header `Content-Type: application/json`"), 415)
        if wrong_name := self._check_name(headers):
            return wrong_name
        if int(headers.get(b"content-length", 0)) > MAX_BODY_BYTES:
            return _too_large()
        if not (name := scope["path"][len(_ONE_COMMAND) :]):
            scope[SHORTCUT] = partial(self._commands.answer_soon, right)
        body = b""
        while True:
            message = await receive()
            if message["type"] != "http.request":
                return refusal(InvalidInput("the request was cut off"))
            body += message["body"]
            if len(body) > MAX_BODY_BYTES:
                return _too_large()
            if not message["more_body"]:
                return await self._commands.answer(body, right, name)

    async def _page(self, path: str, query: bytes, headers: Headers) -> Response:
        if not self._gate.right_of(headers.get(b"authorization", b""), browser=True):
            return _ask_for_token(b'Basic realm="sequencer: the password is the token"', b"Bearer")
        fields = dict(parse_qsl(query.decode(errors="replace")))
        visit = Visit(fields, self._page_context)
        try:
            return self._check_name(headers) or await PAGES[path](visit)
        except SequencerError as error:
            return refusal(error)

    def _check_name(self, headers: Headers) -> Response | None:
        wanted = headers.get(_NAME_HEADER)
        if wanted is None or (name := wanted.decode("latin-1")) == self._name:
            return None
        return refusal(LogNotFound(f"this server has the name {self._name!r}, not {name!a}"), 404)


def _only(methods: bytes) -> Response:
    response = refusal(InvalidInput(f"this address takes {methods.decode()}"), 405)
    response.headers = [(b"allow", methods)]
    return response


def _ask_for_token(*challenges: bytes) -> Response:
    error = AccessDenied(
        "the token is missing or wrong: give the setting `token`, or send the header "
        "`Authorization: Bearer TOKEN`. In a browser it is the password, with any user name"
    )
    response = refusal(error, 401)
    response.headers = [(b"www-authenticate", challenge) for challenge in challenges]
    return response


def _too_large() -> Response:
    return refusal(InvalidInput(f"a request's body takes up to {MAX_BODY_BYTES:,} bytes"), 413)
