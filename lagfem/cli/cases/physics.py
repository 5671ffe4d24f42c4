"""The arguments of a flow, for the table [flow] of a resolved case."""

import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import lagfem as lf
from lagfem.base.errors import InputError
from lagfem.cli.cases import formula
from lagfem.cli.cases.flow_schema import is_opening, is_stored
from lagfem.cli.cases.formula import Function, Names
from lagfem.cli.cases.readers import Section
from lagfem.cli.cases.spelling import shown, suggestion

type Makers = Mapping[str, Callable[..., Any]]

_WALLS: Makers = {
    "free": lf.Free,
    "pinned": lf.Pinned,
    "sliding": lf.Sliding,
    "periodic": lf.Periodic,
}
_PARTS: Makers = {"species": lf.Species, "fields": lf.Field, "reservoirs": lf.Reservoir}
_TAG = re.compile("0|-?[1-9][0-9]{0,17}")
_OPENINGS: Makers = {"value": lf.Value, "flux": lf.Flux}


def make(name: str, makers: Makers, table: Section, selector: str = "kind") -> Any:
    """Call the maker that a table selects, with the rest of the table."""
    try:
        return makers[table[selector]](**{k: v for k, v in table.items() if k != selector})
    except InputError as error:
        raise InputError(f"In {name} ({table[selector]}): {error}") from None


@dataclass(frozen=True)
class Physics:
    """Turns formulas into functions. Without a mesh, that is a trial which shows their faults."""

    names: Names
    dim: int
    mesh: Any = None

    def arguments(self, table: Section, name: str = "flow") -> dict[str, Any]:
        """Return the arguments of a flow, a species or a field."""
        is_phase = table.get("kind") in ("allen-cahn", "cahn-hilliard")
        arguments = {
            key: value for key, value in table.items() if key != "kind" and value is not None
        }
        for key, value in arguments.items():
            label = f"{name}.{key}"
            match key:
                case "initial":
                    arguments[key] = self._on_the_mesh(label, value, self._initial)
                case "symmetry":
                    pass
                case "on":
                    parts = self._by_tag(value, "facet_names").items()
                    arguments[key] = {tag: self.function(f"{label}.{tag}", f) for tag, f in parts}
                case "energy":
                    arguments[key] = self._energy(label, value)
                case "boundary":
                    arguments[key] = self._boundary(label, value)
                case "species" | "fields" | "reservoirs":
                    kind = _PARTS[key]
                    arguments[key] = {
                        n: kind(**self.arguments(each, f"{label}.{n}")) for n, each in value.items()
                    }
                case _ if isinstance(value, str) and is_phase:
                    arguments[key] = formula.of_scalar(label, value, "rho", self.names)
                case _ if isinstance(value, str | list | dict):
                    arguments[key] = self._on_the_mesh(label, value, self.function)
        if "reservoirs" in arguments:
            arguments["fields"] |= arguments.pop("reservoirs")
        return arguments

    def function(self, label: str, value: str | list[Any]) -> Function:
        """Turn a formula, or a list of them, into a function of the position and the unknowns."""
        if isinstance(value, list):
            return formula.stacked(
                [self.function(f"{label}[{i}]", v) for i, v in enumerate(value, 1)]
            )
        scalars = ["t", "rho", *self.names.unknowns]
        return formula.of_position(label, value, self.dim, self.names, scalars)

    def _initial(self, label: str, value: str | float) -> Any:
        if not isinstance(value, str):
            return value
        return formula.of_position(label, value, self.dim, self.names)

    def _on_the_mesh(self, label: str, value: Any, written: Callable[[str, Any], Any]) -> Any:
        """Return a formula, a field of the mesh file, or a dict of them by cell tag."""
        if is_stored(value):
            return self._stored(label, value)
        if not isinstance(value, dict):
            return written(label, value)
        parts = self._by_tag(value, "cell_names").items()
        return {tag: self._on_the_mesh(f"{label}.{tag}", each, written) for tag, each in parts}

    def _by_tag(self, table: Section, names: str) -> dict[int | str, Any]:
        """TOML's keys are all text. Digits mean a tag, unless the mesh has them as a name."""
        known = getattr(self.mesh, names, ())
        return {
            int(key) if _TAG.fullmatch(key) and key not in known else key: value
            for key, value in table.items()
        }

    def _stored(self, label: str, value: Section) -> Any:
        if self.mesh is None:
            return lambda x: 0.0
        name = value["field"]
        known = self.mesh.fields
        if name not in known:
            advice = suggestion(name, known) if known else "It has no scalar field at all."
            raise InputError(f"{label}: the mesh file has no field {shown(name)}. {advice}")
        return known[name]

    def _energy(self, label: str, tables: list[Section]) -> Any:
        """Return the sum of the energies that a case lists."""
        kernels: Makers = {
            "logarithmic": lf.kernels.Logarithmic,
            "power-law": lf.kernels.PowerLaw,
            "gaussian": lf.kernels.Gaussian,
            "morse": lf.kernels.Morse,
            "radial": lambda function: lf.kernels.Radial(
                formula.of_scalar("function", function, "r", self.names)
            ),
        }
        energies: Makers = {
            "porous-medium": lf.PorousMedium,
            "entropy": lf.Entropy,
            "internal": lambda U: lf.InternalEnergy(formula.of_scalar("U", U, "rho", self.names)),
            "potential": lambda V: lf.Potential(self._on_the_mesh("V", V, self.function)),
            "interaction": lambda kernel, of: lf.Interaction(
                _sum("kernel", kernels, kernel), of=of
            ),
            "surface-tension": lf.SurfaceTension,
            "cohesion": lf.Cohesion,
            "gradient": lf.GradientEnergy,
        }
        return _sum(label, energies, tables)

    def _boundary(self, label: str, value: str | Section) -> Any:
        """Return one boundary condition, or a dict of them by tag or name."""
        if isinstance(value, str):
            return _WALLS[value]()
        if is_opening(value):
            ((kind, text),) = value.items()
            return _OPENINGS[kind](self.function(f"{label}.{kind}", text))
        parts = self._by_tag(value, "facet_names").items()
        return {tag: self._boundary(f"{label}.{tag}", condition) for tag, condition in parts}


def _sum(name: str, makers: Makers, tables: list[Section]) -> Any:
    terms = [make(f"{name}[{i}]", makers, table) for i, table in enumerate(tables, 1)]
    return reduce(operator.add, terms)
