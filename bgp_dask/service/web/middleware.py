"""The checks that come before any route: the token, and the limits on a request's body."""

import asyncio
import hmac

from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ...report.layout import size_text
from ..limits import MAX_BODY_BYTES, MAX_BODY_SECONDS
from ..metrics import Metrics
from .problems import problem

OPEN_PATH = "/healthz"
"""The one route that needs no token."""


class AdmissionMiddleware:
    """ASGI middleware that refuses a wrong token, or a body too large or too slow."""

    def __init__(self, app: ASGIApp, token: str, metrics: Metrics) -> None:
        self._app, self._token, self._metrics = app, token.encode(), metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def counted(message: Message) -> None:
            if message["type"] == "http.response.start":
                self._metrics.responses.labels(message["status"]).inc()
            await send(message)

        try:
            answer = await self._admit(scope, receive)
        except ClientDisconnect:
            return
        if isinstance(answer, bytes):
            # Every body is JSON, whatever `curl -d` calls it.
            MutableHeaders(scope=scope)["content-type"] = "application/json"
            await self._app(scope, _replaying(answer, receive), counted)
        else:
            await answer(scope, receive, counted)

    async def _admit(self, scope: Scope, receive: Receive) -> bytes | ASGIApp:
        """Return the request's body, or the response that refuses the request."""
        headers = Headers(scope=scope)
        if scope["path"] == OPEN_PATH:
            return b""
        if not self._authorised(headers):
            detail = "Send the service's token in the header 'Authorization: Bearer TOKEN'."
            return problem(401, detail, {"WWW-Authenticate": "Bearer"})
        if int(headers.get("content-length", 0)) > MAX_BODY_BYTES:
            return _too_large()
        body = bytearray()
        try:
            async with asyncio.timeout(MAX_BODY_SECONDS):
                async for piece in Request(scope, receive).stream():
                    body += piece
                    if len(body) > MAX_BODY_BYTES:
                        return _too_large()
        except TimeoutError:
            return problem(408, f"The body must arrive within {MAX_BODY_SECONDS} s. Send it again.")
        return bytes(body)

    def _authorised(self, headers: Headers) -> bool:
        scheme, _, token = headers.get("authorization", "").partition(" ")
        matches = hmac.compare_digest(token.strip().encode("latin-1"), self._token)
        return matches and scheme.lower() == "bearer"


def _too_large() -> ASGIApp:
    return problem(
        413,
        f"A body may take at most {size_text(MAX_BODY_BYTES)}. Put data in a root and send its "
        "path; for many files, send a glob.",
    )


def _replaying(body: bytes, receive: Receive) -> Receive:
    unread = [{"type": "http.request", "body": body}]

    async def replay() -> Message:
        return unread.pop() if unread else await receive()

    return replay
