"""What a formula has learnt along time, as a JSON document that points to named arrays."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from dask_evalue.formula.clock import Clock
from dask_evalue.formula.cycles import Cycle
from dask_evalue.formula.expressions import Expression
from dask_evalue.formula.history import History
from dask_evalue.formula.operations import find_operations
from dask_evalue.io.variables import Variable

_VARIABLE = ("column", "kind", "part", "codes", "calendar", "units", "order", "is_label")


def encode_history(history: History, arrays: dict[str, Any]) -> dict[str, Any]:
    history, cycles = history.only(history.operations), {}
    for number, (call, cycle) in enumerate(history.cycles.items()):
        name = f"cycle{number}"
        arrays |= {name: cycle.values, f"{name}_station": cycle.keys}
        cycles[call] = {"array": name, "columns": list(cycle.columns), "dims": list(cycle.dims)}
    return {
        "calls": list(history.operations),
        "inputs": {name: encode_variable(v) for name, v in history.inputs.items()},
        "time": history.time,
        "stations": list(history.stations),
        "clock": asdict(history.clock),
        "cycles": cycles,
    }


def decode_history(stored: Mapping[str, Any], arrays: Mapping[str, Any]) -> History:
    cycles = {
        call: Cycle(
            tuple(c["columns"]),
            arrays[f"{c['array']}_station"],
            arrays[c["array"]],
            tuple(c["dims"]),
        )
        for call, c in stored["cycles"].items()
    }
    return History(
        find_operations(map(Expression, stored["calls"])),
        {name: decode_variable(variable) for name, variable in stored["inputs"].items()},
        stored["time"],
        tuple(stored["stations"]),
        Clock(**stored["clock"]),
        cycles,
    )


def encode_variable(variable: Variable) -> dict[str, Any]:
    return {field: getattr(variable, field) for field in _VARIABLE}


def decode_variable(stored: Mapping[str, Any]) -> Variable:
    tuples = {"codes": tuple(stored["codes"]), "order": tuple(stored.get("order") or ()) or None}
    return Variable(**{**stored, **tuples})
