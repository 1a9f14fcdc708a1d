"""Engineering units as plants write them. Their sizes come from pint."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any

ATMOSPHERE = 101_325.0  # Pa

_SPELLINGS = {
    "tph": "t/h", "tpd": "t/d", "gpm": "gal/min", "lpm": "l/min", "cfm": "ft3/min",
    "bpd": "bbl/d", "pph": "lb/h", "kpph": "klb/h", "mtph": "t/h", "mtpd": "t/d",
    "usgpm": "gal/min", "gph": "gal/h", "lph": "l/h", "lps": "l/s", "cfs": "ft3/s", "mld": "Ml/d",
    "mgd": "Mgal/d", "kbpd": "kbbl/d", "scfm": "scf/min", "scfh": "scf/h", "mmscfd": "MMscf/d",
    "wt %": "%", "mol %": "%", "vol %": "%", "mwth": "MW", "mwe": "MW", "kwth": "kW", "kwe": "kW",
}  # fmt: skip
# What pint does not know, or takes for something that no plant means.
_NAMES = {
    "C": "degC", "°C": "degC", "oC": "degC", "F": "degF", "°F": "degF", "%": "percent",
    "wt%": "percent", "mol%": "percent", "vol%": "percent", "T": "t", "te": "t", "MT": "t",
    "mt": "t", "Kg": "kg", "KG": "kg", "KW": "kW", "KJ": "kJ", "kt": "kilotonne", "H": "h",
    "Hr": "h", "HR": "h", "bbl": "oil_barrel", "MMBtu": "megaBtu", "MMBTU": "megaBtu",
    "BTU": "Btu", "Bar": "bar", "PSI": "psi", "KPa": "kPa", "kcal": "kcal_it", "Gcal": "Gcal_it",
    "M": "m", "LB": "lb", "LBS": "lb", "KLB": "klb", "GAL": "gal", "FT": "ft", "BBL": "oil_barrel",
    "kbbl": "kilooil_barrel", "KWH": "kWh", "MWH": "MWh", "BAR": "bar", "KPA": "kPa", "MPA": "MPa",
}  # fmt: skip
_UNCONVERTIBLE = ("Nm", "Sm", "ton", "tons")  # normal and standard volumes; a ton of three sizes
# Multiples of what pint does not have, or would read as something else.
_MULTIPLES = {
    "kNm3": "1000 Nm3", "kSm3": "1000 Sm3", "NM3": "Nm3", "SM3": "Sm3", "MMscf": "1000000 scf",
    "ppb": "0.001 ppm", "kgK": "kg K", "kg°C": "kg K", "kgC": "kg K", "lb°F": "lb °F",
}  # fmt: skip
_PRESSURE = re.compile(r"(m?bar|psi|[kM]?Pa|kgf?/cm2) ?[(_]?([ga])?\)?", re.IGNORECASE)
_FACTOR = re.compile(r"(.*?[^\d^-])\^?(-?\d)?")
_TIME = r"(s|sec|second|min|minute|h|hrs?|hour|d|day)"
_PER_TIME = re.compile(rf"(.+?)(?: ?/ ?{_TIME}|[ .·⋅*]{_TIME}\^?[-−⁻][1¹])", re.IGNORECASE)
_SECONDS = {"s": 1.0, "m": 60.0, "h": 3600.0, "d": 86_400.0}


@dataclass(frozen=True)
class Unit:
    """A reading x is scale·x + offset in SI units."""

    scale: float = 1.0
    dimensions: Mapping[str, float] = field(default_factory=dict)
    offset: float = 0.0

    def times(self, other: "Unit", power: float = 1.0) -> "Unit":
        powers = {
            name: round(self.dimensions.get(name, 0) + power * other.dimensions.get(name, 0), 6)
            for name in {*self.dimensions, *other.dimensions}
        }
        return Unit(self.scale * other.scale**power, {n: p for n, p in powers.items() if p})


@lru_cache(1024)
def parse_unit(text: str) -> Unit:
    """Read a unit. All after a slash divides, and an unknown word is a dimension of its own.

    >>> round(parse_unit("t/h").scale, 4), parse_unit("barg").offset, parse_unit("kW/m²K").scale
    (0.2778, 101325.0, 1000.0)
    """
    text = _plain(text[:200])
    if pressure := _PRESSURE.fullmatch(text):
        unit = _named("technical_atmosphere" if "/" in pressure[1] else pressure[1])
        return Unit(unit.scale, unit.dimensions, ATMOSPHERE * (pressure[2] in ("g", "G")))
    if rate := _per_time(text):
        return parse_unit(rate[0]).times(Unit(rate[1], {"[time]": 1}), -1)
    text = re.sub(r"[\w°]+", lambda word: _MULTIPLES.get(word[0], word[0]), text)
    factors = [
        (word, -1 if place else 1)
        for place, part in enumerate(text.split("/"))
        for word in re.split(r"[\s*·⋅()]+|\.(?!\d)|(?<=\d)(?=[^\W\d])", part)
        if word not in ("", "1", "-")
    ]
    unit = Unit()
    for word, sign in factors[:10]:
        if re.fullmatch(r"10{1,9}|0\.0{0,8}1", word):
            unit = unit.times(Unit(float(word)), sign)
            continue
        name, power = found.groups("1") if (found := _FACTOR.fullmatch(word)) else (word, "1")
        if len(factors) == 1 and sign * int(power) == 1:
            return _named(name)
        unit = unit.times(_named(name), sign * int(power))
    return unit


def amount_of(rate: str) -> tuple[str, float] | None:
    """If a unit is that of a rate, return the unit of its total and the seconds that it is per.

    >>> amount_of("kg/s"), amount_of("MW"), amount_of("°C")
    (('kg', 1.0), ('MWh', 3600.0), None)
    """
    rate = _SPELLINGS.get(rate.strip().lower(), rate.strip())
    return (f"{rate}h", 3600.0) if re.fullmatch(r"[kKMG]?W", rate) else _per_time(rate)


def _per_time(text: str) -> tuple[str, float] | None:
    found = _PER_TIME.fullmatch(text)
    return (found[1], _SECONDS[(found[2] or found[3])[0].lower()]) if found else None


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).strip().replace("−", "-")
    text = re.sub(r"(?i)^(?:deg\.?|°) ?([CF])$", lambda m: f"°{m[1].upper()}", text)
    return _SPELLINGS.get(text.lower(), text.replace("**", "^"))


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _named(word: str) -> Unit:
    import pint

    name = _NAMES.get(word, word)
    if word not in _UNCONVERTIBLE and name.isidentifier():
        try:
            zero, one = (_registry().Quantity(x, name).to_base_units() for x in (0.0, 1.0))
        except (pint.PintError, ValueError):
            pass
        else:
            scale = float(one.magnitude - zero.magnitude)
            return Unit(float(f"{scale:.12g}"), dict(one.dimensionality), float(zero.magnitude))
    return Unit(1.0, {word: 1})
