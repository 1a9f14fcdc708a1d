"""The enthalpy of water and steam after IAPWS-IF97, in kJ/kg, from bar absolute and °C."""

import math

FUNCTIONS = ("h_steam", "h_water")

_CRITICAL = 22.064  # MPa
_MARGIN = 0.01  # K from saturation, within which rounding could choose the other phase
_STEP = 1e-5  # of the pressure, and of 100 K


def enthalpy(function: str, pressure: float, temperature: float | None = None) -> float:
    """Return the enthalpy of one phase, saturated if there is no temperature; NaN outside IF97.

    A thermometer that reads a little across saturation must not change the phase, so each phase
    goes on in a straight line from there.

    >>> round(enthalpy("h_water", 30, 26.85), 6), round(enthalpy("h_steam", 10), 1)
    (115.331273, 2777.1)
    """
    import seuif97

    p, steam = pressure / 10, function == "h_steam"
    if not (0 < p <= 100 and math.isfinite(temperature or 0.0)):
        return math.nan
    if temperature is None:
        return _checked(seuif97.px2h(p, float(steam)))
    if p < _CRITICAL and (boiling := seuif97.px2t(p, 0.0)) > -1:
        margin = _MARGIN if steam else -_MARGIN
        if (past := (temperature - boiling) / margin) < 1:
            saturated = _checked(seuif97.px2h(p, float(steam)))
            near = _checked(seuif97.pt2h(p, boiling + margin))
            return saturated + float(past) * (near - saturated)
    return _checked(seuif97.pt2h(p, temperature))


def tangent(function: str, *at: float) -> list[float]:
    """Return the enthalpy, and its slope along each argument."""
    found = [enthalpy(function, *at)]
    for i, step in enumerate((_STEP * abs(at[0]) or _STEP, _STEP * 100)[: len(at)]):
        moved = ([x + move * (j == i) for j, x in enumerate(at)] for move in (step, -step))
        above, below = (enthalpy(function, *point) for point in moved)
        found.append((above - below) / (2 * step))
    return found


def _checked(value: float) -> float:
    """The library marks a state outside its range with a large negative number."""
    return float(value) if value > -100 else math.nan
