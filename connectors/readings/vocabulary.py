"""What historians and gateways call the parts of a reading, in files and messages alike."""

import re
import unicodedata
from functools import lru_cache

from monitor.core.samples import fold

# Each in order of preference, as `word` reduces it.
TIME = tuple(
    """timestamp sourcetimestamp time datetime ts t timestring timeutc timestamputc datetimeutc
    utc utctime eventtime sampletime localtime dateandtime epoch epochs epochms epochns unix
    unixtime timestampms timestampns timems times date zeitstempel zeit datum uhrzeit fecha hora
    heure horodatage datahora tijd tid measuredat observedat sampledat sourcetime tsms
    unixtimestamp timestampiso servertimestamp""".split()  # noqa: SIM905
)
TAG = tuple(
    """tag tagname varname field tagpath pointname point variable variablename signal sensor
    metric item itemid itemname parameter channel name tagid sensorid pointid nodeid id key
    displayname measurement messstelle""".split()  # noqa: SIM905
)
VALUE = tuple(
    "value varvalue v val tagvalue reading floatvalue numericvalue wert valor valeur".split()  # noqa: SIM905
)
QUALITY = tuple(
    """opcquality quality q qualitycode dataquality statuscode validity valid good isgood status
    qual flag qualität""".split()  # noqa: SIM905
)
UNIT = ("unit", "units", "uom", "engunits", "engineeringunits", "unitsabbreviation", "einheit")
WRAPPERS = ("values", "fields", "data", "payload", "tags", "metrics", "readings", "d", "body")
"""Keys of JSON objects that only hold the tags, and are no part of their names."""


@lru_cache(maxsize=1024)
def word(name: str) -> str:
    """Reduce a heading to its letters and digits, less any remark in brackets.

    >>> word(" Time_Stamp (UTC)")
    'timestamp'
    """
    return re.sub(r"\([^()]*\)|\[[^\[\]]*\]|[\W_]", "", plain(name[:200]))


def plain(name: str) -> str:
    """Reduce a tag's name to what stays the same whatever its case, spacing and Unicode form."""
    return fold(name if name.isascii() else unicodedata.normalize("NFKC", name))
