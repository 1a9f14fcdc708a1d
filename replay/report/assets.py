"""The scripts and styles of every page."""

from importlib.util import find_spec
from pathlib import Path

STATIC = Path(__file__).with_name("static")

# plotly adds styles of its own. They can fetch nothing, since all else is shut.
POLICY = "default-src 'none'; style-src 'self' 'unsafe-inline'; img-src data:; base-uri 'none'"


def plotly_script() -> Path:
    """Find plotly.js in its Python package, without the time that importing that would take."""
    package = find_spec("plotly")
    if package is None or package.origin is None:
        raise OSError("Charts need the plotly package. Install plantwatch again.")
    return Path(package.origin).with_name("package_data") / "plotly.min.js"
