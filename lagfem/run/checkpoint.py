"""The checkpoint file. `docs/files.md` describes the format."""

import hashlib
import io
import json
from dataclasses import asdict, dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np

from lagfem.base.atomic import replacing
from lagfem.base.errors import InputError
from lagfem.base.function import Function
from lagfem.base.messages import broadcast
from lagfem.base.parallel import Comm, on_root
from lagfem.body.boundaries import BoundaryFacets
from lagfem.body.gathered import GatheredBody, cell_values, own_cell_values
from lagfem.body.mesh_data import Labels
from lagfem.body.profile import Profile
from lagfem.body.walls import Walls
from lagfem.fem.symmetry import checked_symmetry
from lagfem.flows.allen_cahn import AllenCahn
from lagfem.flows.cahn_hilliard import CahnHilliard
from lagfem.flows.densities import DensityEquation
from lagfem.flows.flow import Equation, Flow
from lagfem.flows.populations import Populations
from lagfem.run.settings import Settings
from lagfem.time.control import Past
from lagfem.time.events import Event
from lagfem.time.history import Row
from lagfem.time.sizes import Sizes
from lagfem.time.state import (
    CHEMICAL_POTENTIAL,
    ENTERED,
    ERROR,
    FIELDS,
    FILM,
    MAP,
    ON_CELLS,
    VALUES,
    Linearisation,
    Resolution,
    State,
)
from lagfem.time.step import Step

FORMAT = "lagfem checkpoint"
VERSION = 3
_SEAL = 64  # The bytes of a SHA-256 in hexadecimal.
_USER_MESH = "home_"
_LINEARISED = "linearised"
_ON_NODES = (FIELDS, FILM, CHEMICAL_POTENTIAL, ERROR)
_PARTICLES = ("tracers", "markers")
_BODY_NUMBERS = ("degree", "quadrature_degree", "cell_budget", "generation")
_STEP_NUMBERS = ("t", "dt", "ratio")
_WALL_ARRAYS = ("points", "facets", "kind", "tag", "patch")


@dataclass(frozen=True)
class Checkpoint:
    """A run under way, its settings, its frames' times and the seconds spent on it."""

    run: Flow
    settings: Settings
    frames: tuple[float, ...]
    seconds: float


def write(path: Path, checkpoint: Checkpoint) -> None:
    """Replace the file in one step. Collective."""
    run = checkpoint.run
    state = run.state
    reused = run.state.linearisation
    linearised = (reused.x, reused.step.last, reused.step.before) if reused else ()
    # On a moving mesh, these are maps like the others. On a held one, they may have more columns.
    levels = (*state.levels, *(() if state.is_held else linearised))
    on_nodes = {name: state.unknowns.get(name, ()) for name in _ON_NODES}
    on_nodes[_LINEARISED] = linearised if state.is_held else ()
    gathered = GatheredBody.of(state.body, [*levels, *chain(*on_nodes.values())])
    on_cells = {
        name: tuple(cell_values(state.body, level) for level in state.unknowns.get(name, ()))
        for name in ON_CELLS
    }

    def store() -> None:
        described, arrays = _stored_body(
            replace(gathered, carried=gathered.carried[: len(levels)]), state.is_held
        )
        rest = iter(gathered.carried[len(levels) :])
        others = {name: tuple(islice(rest, len(each))) for name, each in on_nodes.items()}
        others |= {**on_cells, ENTERED: state.unknowns.get(ENTERED, ())}
        arrays |= {name: np.stack(each) for name, each in others.items() if each}
        particles = {name: getattr(state, name) for name in _PARTICLES}
        arrays |= {name: each for name, each in particles.items() if each is not None}
        columns = list(run.rows[0].columns())
        header = {
            "format": FORMAT,
            "version": VERSION,
            "physics": run.equation.to_data(),
            "settings": checkpoint.settings.to_data(),
            **described,
            "held": state.is_held,
            "home": None,
            "t": state.t,
            "steps": state.steps,
            "past": asdict(state.past),
            "resolution": asdict(state.resolution),
            "warnings": run.warnings,
            "events": [asdict(event) for event in state.events],
            "jacobian": reused and {name: getattr(reused.step, name) for name in _STEP_NUMBERS},
            "jacobian_units": reused and reused.units,
            "sizes": asdict(state.sizes),
            "columns": columns,
            "facet_names": dict(state.labels.facet_names),
            "record": {name: each.to_data() for name, each in state.integrands.items()},
            "frames": checkpoint.frames,
            "seconds": checkpoint.seconds,
        }
        if state.user_mesh:
            header["home"], of_user_mesh = _stored_body(state.user_mesh, False)
            arrays |= {_USER_MESH + name: array for name, array in of_user_mesh.items()}
        arrays |= {
            "header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8),
            "history": np.array([list(row.columns().values()) for row in run.rows], dtype=float),
            **{f"wall_{name}": getattr(gathered.walls, name) for name in _WALL_ARRAYS},
        }
        with replacing(path) as temporary:
            temporary.write_bytes(_sealed(arrays))

    on_root(state.body.layout.comm, store)


def read(path: Path, comm: Comm) -> Checkpoint:
    """Load a checkpoint on any number of ranks. Collective."""
    header, rows, whole, user_mesh, others = (
        on_root(comm, lambda: _parse(path), share=False) or (None,) * 5
    )
    small = header and {name: others.get(name) for name in (ENTERED, *_PARTICLES)}
    header, rows, names, small = broadcast(comm, header and (header, rows, list(others), small))
    body, levels = GatheredBody.from_root(comm, lambda: whole).restore(comm)
    count = len(header["steps"]) + 1
    reused = None
    unknowns = {VALUES if header.get("held") else MAP: tuple(levels[:count])}
    rest = iter(levels[count:])
    linearised = tuple(islice(rest, _maps_for_the_jacobian(header)))
    for name in _ON_NODES:
        if name in names:
            unknowns[name] = tuple(islice(rest, count))
    for name in ON_CELLS:
        if name in names:
            unknowns[name] = tuple(
                own_cell_values(body, others and others[name][i]) for i in range(count)
            )
    if ENTERED in names:
        unknowns[ENTERED] = tuple(small[ENTERED])
    if header["jacobian"]:
        x, last, before = linearised or rest
        # Before version 3, the Jacobian's own time was not stored.
        numbers = {"t": header["t"]} | header["jacobian"]
        units = tuple(header.get("jacobian_units", ()))
        reused = Linearisation(Step(last=last, before=before, **numbers), x, units)
    state = State(
        body,
        header["t"],
        unknowns,
        tuple(header["steps"]),
        Past(**header["past"]),
        reused,
        GatheredBody.from_root(comm, lambda: user_mesh) if header.get("home") else None,
        Resolution.from_data(header.get("resolution", {"t": header["t"]})),
        Sizes(**header.get("sizes", {})),
        _events(header),
        Labels(header.get("facet_names", {})),
        {name: Function.from_data(each) for name, each in header.get("record", {}).items()},
        *(small[name] for name in _PARTICLES),
    )
    run = Flow(_equation(header["physics"]), state, rows, warnings=header.get("warnings", {}))
    settings = Settings.from_data(header["settings"])
    return Checkpoint(run, settings, tuple(header["frames"]), header["seconds"])


def _sealed(arrays: dict[str, Any]) -> memoryview:
    """Return an .npz archive whose comment is the checksum of all that comes before it."""
    stream = io.BytesIO()
    np.savez(stream, **arrays)
    with ZipFile(stream, "a") as archive:
        archive.comment = b"0" * _SEAL
    data = stream.getbuffer()
    data[-_SEAL:] = _checksum(data)
    return data


def _checksum(data: memoryview) -> bytes:
    return hashlib.sha256(data[:-_SEAL]).hexdigest().encode()


def _parse(path: Path) -> tuple[Any, ...]:
    """Return a checkpoint's header and contents, or refuse one that is damaged or too new."""
    try:
        data = path.read_bytes()
        # Not np.load, which takes any other file for a pickle and advises loading it as one.
        with np.lib.npyio.NpzFile(io.BytesIO(data), allow_pickle=False) as file:
            header = json.loads(file["header"].tobytes())
            if header["format"] != FORMAT:
                raise ValueError("it is of another format")
            if header["version"] <= VERSION:
                if data[-_SEAL:] != _checksum(memoryview(data)):
                    raise ValueError("it fails its checksum")
                return header, *_contents(header, file)
    except Exception as error:
        raise InputError(
            f"The checkpoint {path} is damaged or unreadable ({type(error).__name__}: {error})."
        ) from error
    raise InputError(
        f"The checkpoint {path} has format version {header['version']}, from a newer lagfem. "
        f"This one reads up to version {VERSION}; upgrade it."
    )


def _stored_body(body: GatheredBody, held: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a body's part of the header, and its arrays."""
    profile = body.profile
    described = {
        "wall_insets": body.walls.insets,
        "symmetry": body.symmetry,
        "material": {name: getattr(body, name) for name in _BODY_NUMBERS},
        "profile": {"degree": profile.degree, "power": profile.power, "bounds": profile.bounds},
    }
    arrays = {
        "cell_nodes": body.cell_nodes,
        "maps": np.stack([body.origin, *([] if held else body.carried)], axis=1),
        "profile": profile.coefficients,
        "rim": body.boundary.table(),
    }
    if body.shares is not None:
        arrays["shares"] = body.shares
    return described, arrays | ({"values": np.hstack(body.carried)} if held else {})


def _contents(header: dict[str, Any], file: Any) -> tuple[Any, ...]:
    """Return the history, the body, the user's own body or None, and the other unknowns."""
    # Built here only so that a fault in them is reported with the file's name.
    _equation(header["physics"]), Settings.from_data(header["settings"]), Past(**header["past"])
    _events(header)
    count = 1 + len(header["steps"]) + _maps_for_the_jacobian(header)
    user_mesh = _loaded_body(header["home"], file, _USER_MESH, 0) if header.get("home") else None
    names = (*_ON_NODES, _LINEARISED, *ON_CELLS, ENTERED, *_PARTICLES)
    others = {name: file[name] for name in names if name in file}
    body = _loaded_body(header, file, "", count)
    on_nodes = (others.get(name, ()) for name in (*_ON_NODES, _LINEARISED))
    body = replace(body, carried=(*body.carried, *chain(*on_nodes)))
    rows = [
        Row.from_columns(dict(zip(header["columns"], line, strict=True)))
        for line in file["history"]
    ]
    return rows, body, user_mesh, others


def _maps_for_the_jacobian(header: dict[str, Any]) -> int:
    return 3 if header["jacobian"] and not header.get("held") else 0


def _loaded_body(described: dict[str, Any], file: Any, prefix: str, count: int) -> GatheredBody:
    """Return the body whose arrays have a prefix, and that carries `count` nodal unknowns."""
    maps, cell_nodes, coefficients = (file[prefix + n] for n in ("maps", "cell_nodes", "profile"))
    origin, *carried = maps.transpose(1, 0, 2)
    if prefix + "values" in file:
        carried = np.hsplit(file[prefix + "values"], count)
    sizes = {len(array) for array in (origin, *carried)}
    if (sizes, len(carried), len(coefficients)) != ({cell_nodes.max() + 1}, count, len(cell_nodes)):
        raise ValueError("its arrays do not fit together")
    if not all(np.isfinite(array).all() for array in (origin, coefficients, *carried)):
        raise ValueError("it holds numbers that are not finite")
    return GatheredBody(
        cell_nodes=cell_nodes,
        origin=origin,
        carried=tuple(carried),
        profile=Profile(maps.shape[2], coefficients=coefficients, **described["profile"]),
        boundary=BoundaryFacets(*file[prefix + "rim"].T),
        walls=Walls(
            **{name: file[f"wall_{name}"] for name in _WALL_ARRAYS},
            insets=tuple(described.get("wall_insets", ())),
        ),
        symmetry=checked_symmetry(described.get("symmetry"), maps.shape[2]),
        shares=file.get(prefix + "shares"),
        **described["material"],
    )


def _events(header: dict[str, Any]) -> tuple[Event, ...]:
    """Return the changes of mesh, of which versions before 3 have no record."""
    return tuple(Event(**event) for event in header.get("events", ()))


def _equation(data: dict[str, Any]) -> Equation:
    kinds: dict[str, Any] = {
        "allen-cahn": AllenCahn,
        "cahn-hilliard": CahnHilliard,
        "wasserstein": DensityEquation,
        "mixture": DensityEquation,
        "populations": Populations,
    }
    return kinds[data["kind"]].from_data(data)
