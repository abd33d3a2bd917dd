"""Quantities with units, as plain numbers in OpenMM's unit system (nm, ps, rad, kJ/mol)."""

from typing import Any

import numpy as np
from openmm import unit

from ..errors import MilestoningError
from ..hints import Number


def plain(value: Any) -> np.ndarray:
    """A number, a quantity, or nested lists of either, as a float array."""
    if unit.is_quantity(value):
        return np.array(value.value_in_unit_system(unit.md_unit_system), dtype=float)
    if isinstance(value, (list, tuple)) or getattr(value, "dtype", None) == np.dtype(object):
        return np.array([plain(item) for item in value], dtype=float)
    return np.array(value, dtype=float)


def check_unit(value: Any, expected: unit.Unit | None, what: str) -> None:
    """Refuse a quantity whose unit does not fit. Plain numbers always pass."""
    if unit.is_quantity(value):
        if expected is not None and not value.unit.is_compatible(expected):
            raise MilestoningError(f"{what} is given in {value.unit}, but must fit {expected}")
    elif isinstance(value, (list, tuple)):
        for item in value:
            check_unit(item, expected, what)


def thermal_energy(temperature: Any) -> float:
    """kT from a temperature with units; a plain number is kT already, as in OPS toy engines."""
    if unit.is_quantity(temperature) and temperature.unit.is_compatible(unit.kelvin):
        temperature = temperature * unit.MOLAR_GAS_CONSTANT_R
    check_unit(temperature, unit.kilojoule_per_mole, "the temperature")
    return float(plain(temperature))


def check_positive(value: "Number | None", what: str) -> None:
    if value is not None and not 0 < float(plain(value)) < float("inf"):
        raise MilestoningError(f"{what} must be positive and finite, not {value}")
