import numpy as np
import pytest

from monitor.core.errors import InputError
from monitor.plant.engineering_units import amount_of, parse_unit
from monitor.plant.steam import enthalpy
from tests.monitor.methods.balances.plants import reconciled


def solved(balance, unit, convert=True, **known):
    """Return the unmeasured x, given the other tags as (value, unit)."""
    tags = {name: {"value": v, "sigma": 0.01, "unit": u} for name, (v, u) in known.items()}
    tags["x"] = {"measured": False, "unit": unit}
    return reconciled(tags, {"e": balance}, convert_units=convert)["tags"]["x"]["value"]


@pytest.mark.parametrize(
    ("balance", "unit", "known", "expected"),
    [
        ("a + b = x", "kg/h", {"a": (1, "t/h"), "b": (2, "kg/s")}, 8200),
        ("x = a + 5", "m³/h", {"a": (10, "m3/h")}, 15),
        ("x = a * b", "t/d", {"a": (10, "l/s"), "b": (0.9, "g/cm3")}, 777.6),
        ("x = a * (1 - b)", "t/h", {"a": (10, "t/h"), "b": (30, "%")}, 7),
        ("x = a", "°F", {"a": (100, "degC")}, 212),
        ("x = a", "kPa", {"a": (2, "bar(g)")}, 301.325),
        ("x = a * (b - c)", "kW", {"a": (2, "kW/K"), "b": (80, "°C"), "c": (300, "K")}, 106.3),
        ("x = a * (b - 25)", "MW", {"a": (2, "kW/°C"), "b": (75, "°C")}, 0.1),
        ("x = a * b", "kW/K", {"a": (500, "W/m²K"), "b": (4, "m2")}, 2),
        ("x = sqrt(a)", "cm", {"a": (4, "m^2")}, 200),
        ("x = a", "bags/min", {"a": (120, "bags/h")}, 2),
        (
            "x = a * h_steam(p, t)",
            "MW",
            {"a": (3.6, "t/h"), "p": (30, "MPa"), "t": (700, "K")},
            2.63149474,
        ),
    ],
)
def test_units_are_converted(balance, unit, known, expected):
    assert solved(balance, unit, **known) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("balance", "known", "words"),
    [
        ("x = a + b", {"a": (1, "t/h"), "b": (2, "m3/h")}, r"t/h \(x\) and m3/h \(b\)"),
        ("x = a + b", {"a": (1, "t/h"), "b": (2, "")}, r"no unit \(b\)"),
        ("x = exp(a)", {"a": (1, "t/h")}, "pure number"),
        ("x = a * (100 - b)", {"a": (1, "t/h"), "b": (2, "%")}, "write 1 for the whole"),
        ("x = h_steam(a, b)", {"a": (300, "°C"), "b": (2, "bar")}, "for its pressure"),
    ],
)
def test_unlike_dimensions_are_refused(balance, known, words):
    with pytest.raises(InputError, match=rf"balances\.e: .*{words}"):
        solved(balance, "t/h", **known)


def test_a_normal_cubic_metre_is_no_cubic_metre():
    assert parse_unit("Nm³/h").dimensions != parse_unit("m³/h").dimensions


def test_steam_functions_convert_their_arguments_in_any_case():
    found = solved("x = h_water(p, t)", "", convert=False, p=(3000, "kPa"), t=(500, "K"))
    assert found == pytest.approx(975.542239, abs=1e-6)


# Tables 5, 15 and 42 of IAPWS R7-97(2012): MPa, K and kJ/kg.
@pytest.mark.parametrize(
    ("function", "pressure", "temperature", "expected"),
    [
        ("h_water", 3, 300, 115.331273),
        ("h_water", 80, 300, 184.142828),
        ("h_water", 3, 500, 975.542239),
        ("h_steam", 0.0035, 300, 2549.91145),
        ("h_steam", 0.0035, 700, 3335.68375),
        ("h_steam", 30, 700, 2631.49474),
        ("h_steam", 0.5, 1500, 5219.76855),
    ],
)
def test_enthalpies_are_the_verification_values(function, pressure, temperature, expected):
    assert enthalpy(function, 10 * pressure, temperature - 273.15) == pytest.approx(
        expected, rel=5e-9
    )


def test_a_reading_across_saturation_keeps_its_phase():
    assert enthalpy("h_steam", 10, 179.0) == pytest.approx(enthalpy("h_steam", 10), abs=3)
    assert enthalpy("h_water", 10, 180.5) == pytest.approx(enthalpy("h_water", 10), abs=3)
    assert np.isnan([enthalpy("h_steam", -1, 200), enthalpy("h_steam", 300)]).all()


@pytest.mark.parametrize(
    ("written", "plain", "factor"),
    [
        ("M3/H", "m3/h", 1),
        ("KG/S", "kg/h", 3600),
        ("KLB/HR", "lb/h", 1000),
        ("1000 lb/h", "lb/h", 1000),
        ("kNm³/h", "Nm3/d", 24_000),
        ("MLD", "m3/d", 1000),
        ("MMSCFD", "scfh", 1e6 / 24),
        ("kJ/kgK", "J/(kg °C)", 1000),
        ("kg/cm²", "bar", 0.980665),
        ("MWth", "kW", 1000),
        ("ppb", "g/t", 0.001),
    ],
)
def test_units_are_read_as_plants_write_them(written, plain, factor):
    found, expected = parse_unit(written), parse_unit(plain)
    assert found.dimensions == expected.dimensions
    assert found.scale == pytest.approx(factor * expected.scale)


@pytest.mark.parametrize("written", ["t/hour", "t h-1", "t·h⁻¹", "MTPH"])
def test_a_flow_has_a_total_however_its_hour_is_written(written):
    assert amount_of(written) == ("t", 3600)
