"""Who may ask what, and how a refusal is worded."""

import hmac
import ipaddress
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from monitor.core.errors import InputError

_PROBES = ("/metrics", "/healthz", "/readyz")
_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Referrer-Policy": "same-origin",
}


def guard(token: str, *, loopback: bool) -> Middleware:
    """Reading is open. A change needs the token, and may not come from another site's page."""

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
    scheme, _, given = headers.get("Authorization", "").partition(" ")
    right = hmac.compare_digest(given.strip().encode(errors="replace"), token.encode())
    if scheme.lower() != "bearer" or not right:
        text = "A change needs the service's token, sent as `Authorization: Bearer TOKEN`."
        raise web.HTTPUnauthorized(text=text, headers={"WWW-Authenticate": "Bearer"})
