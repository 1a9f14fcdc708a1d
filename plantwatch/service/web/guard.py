"""Who may ask what, and how a refusal is worded."""

import base64
import hmac
import ipaddress
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from monitor.core.errors import InputError
from plantwatch.service.web.access import Access

_HEALTH = ("/healthz", "/readyz")
_PROBES = ("/metrics", *_HEALTH)
_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Referrer-Policy": "same-origin",
}


def guard(token: str, *, loopback: bool) -> Middleware:
    """A change needs the token, and may not come from another site's page."""

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            # A page can have its own name point at 127.0.0.1, and would then count as this site.
            if loopback and request.path not in _PROBES and not _names_this_machine(request):
                raise web.HTTPForbidden(text="Use localhost or an IP address as the host.")
            if request.method not in ("GET", "HEAD"):
                _authorize(request, token)
            response = await handler(request)
        except web.HTTPError as error:
            kept = {k: v for k, v in error.headers.items() if k in ("Allow", "WWW-Authenticate")}
            response = web.json_response({"error": error.text}, status=error.status, headers=kept)
        except (InputError, OSError) as error:
            status = 400 if isinstance(error, InputError) else 503
            response = web.json_response({"error": str(error)}, status=status)
        for name, value in _HEADERS.items():
            response.headers.setdefault(name, value)
        return response

    return check


def login(access: Access, token: str) -> Middleware:
    """Once a login is set, every route but the health checks needs it, or the service's token."""

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        tokens, logins = [token], access.logins
        if request.path == "/metrics" and access.metrics_token:
            tokens.append(access.metrics_token)
        elif not logins:
            return await handler(request)
        if _bears(request, tokens) or _is_logged_in(request, logins):
            return await handler(request)
        if request.path in _HEALTH:  # with no names of units or servers
            status = (await handler(request)).status
            key = "alive" if request.path == "/healthz" else "ready"
            return web.json_response({key: status == 200}, status=status)
        challenge = 'Basic realm="plantwatch", charset="UTF-8"' if logins else "Bearer"
        text = "This needs a login, or a token." if logins else "This needs the metrics' token."
        raise web.HTTPUnauthorized(text=text, headers={"WWW-Authenticate": challenge})

    return check


def _shown(request: web.Request, scheme: str) -> bytes:
    named, _, given = request.headers.get("Authorization", "").partition(" ")
    return given.strip().encode(errors="replace") if named.lower() == scheme else b""


def _bears(request: web.Request, tokens: list[str]) -> bool:
    return any(hmac.compare_digest(_shown(request, "bearer"), one.encode()) for one in tokens)


def _is_logged_in(request: web.Request, logins: list[bytes]) -> bool:
    try:
        given = base64.b64decode(_shown(request, "basic"))
    except ValueError:
        return False
    return any(hmac.compare_digest(given, one) for one in logins)


def _names_this_machine(request: web.Request) -> bool:
    try:
        host = urlsplit(f"//{request.headers.get('Host', 'localhost')}").hostname or ""
        return host == "localhost" or bool(ipaddress.ip_address(host))
    except ValueError:
        return False


def _authorize(request: web.Request, token: str) -> None:
    headers = request.headers
    if site := headers.get("Sec-Fetch-Site"):  # which stays true behind a proxy
        foreign = site not in ("same-origin", "none")
    else:
        foreign = "Origin" in headers and headers["Origin"].partition("://")[2] != request.host
    if foreign:
        raise web.HTTPForbidden(text="Another site's page may not make changes.")
    if not _bears(request, [token]):
        text = "A change needs the service's token, sent as `Authorization: Bearer TOKEN`."
        raise web.HTTPUnauthorized(text=text, headers={"WWW-Authenticate": "Bearer"})
