"""The operator page: static files, whose scripts read and change the service through its API."""

from pathlib import Path

from aiohttp import web

from replay.report.assets import POLICY, STATIC, plotly_script

_OWN = Path(__file__).with_name("static")
_SHARED = ("style.css", "charts.js")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_POLICY = (
    f"{POLICY}; script-src 'self'; connect-src 'self'; form-action 'none'; frame-ancestors 'none'"
)


def page_routes() -> list[web.RouteDef]:
    files = [*_OWN.glob("*.js"), *_OWN.glob("*.css"), *(STATIC / name for name in _SHARED)]
    routes = [_route(f"/static/{file.name}", file) for file in (*files, plotly_script())]
    return [_route("/", _OWN / "index.html"), *routes]


def _route(path: str, file: Path) -> web.RouteDef:
    headers = {
        "Content-Type": f"{_TYPES[file.suffix]}; charset=utf-8",
        "Content-Security-Policy": _POLICY,
        "Cache-Control": "no-cache",  # a browser may keep it, but must ask whether it has changed
    }

    async def send(_: web.Request) -> web.FileResponse:
        return web.FileResponse(file, headers=headers)

    return web.get(path, send)
