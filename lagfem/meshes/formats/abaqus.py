"""Abaqus input files.

meshio knows few of the plane element types, keeps only the last list of nodes, puts sets on the
wrong elements and ignores surfaces. So they are parsed here.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError
from lagfem.meshes.formats.raw import Block, RawMesh, Shape, rows_of, unsupported

# The families of elements whose name goes on with their number of nodes.
_PLANE = r"(?:[AD]?C(?:PS|PEG?|G?AX|2D)|D?S|STRI|(?:SF)?M3D|R3D)"
_LINEAR = r"(?:T[23]D|[AD]C1D|R2D|RB[23]D)"
_TYPES = {
    r"[AD]?C3D4": (Shape.TETRAHEDRON, 4),
    r"[AD]?C3D10": (Shape.TETRAHEDRON, 10),
    _PLANE + "3": (Shape.TRIANGLE, 3),
    _PLANE + "6": (Shape.TRIANGLE, 6),
    _PLANE + "4": (Shape.QUADRILATERAL, 4),
    _PLANE + "8": (Shape.QUADRILATERAL, 8),
    _PLANE + "9": (Shape.QUADRILATERAL, 9),
    _LINEAR + "2|B[23][13]": (Shape.LINE, 2),
    _LINEAR + "3|B[23]2": (Shape.LINE, 3),
    "MASS|HEATCAP|ROTARYI": (Shape.POINT, 1),
}
_SOLIDS = {"C3D(8|2[07])": "hexahedra", "C3D(6|15)": "prisms", "C3D5": "pyramids"}
# The corners of the faces S1, S2, ...
_FACES = {
    Shape.TRIANGLE: [[0, 1], [1, 2], [2, 0]],
    Shape.QUADRILATERAL: [[0, 1], [1, 2], [2, 3], [3, 0]],
    Shape.TETRAHEDRON: [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
}
# These make or move nodes and elements, so the mesh would be wrong without them.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_FLATTEN = "Write a flat input file that lists every node and element."


@dataclass
class _Card:
    """A keyword, its parameters and its lines of data."""

    keyword: str
    parameters: dict[str, str]
    data: str

    def rows(self) -> list[list[str]]:
        lines = (line.strip().rstrip(",") for line in self.data.splitlines())
        return [[word.strip().strip('"') for word in line.split(",")] for line in lines if line]

    def numbers(self) -> Floats:
        return np.fromstring(self.data.replace(",", " ").strip(), sep=" ")


@dataclass
class _Sets:
    """Numbers of nodes or of elements by name. Abaqus ignores the case of names."""

    members: dict[str, Ints] = field(default_factory=dict)
    # The sets that were made by a card of their own, as their names were written.
    listed: dict[str, str] = field(default_factory=dict)

    def add(self, name: str, numbers: Ints) -> None:
        self.members[name.upper()] = np.append(self.members.get(name.upper(), numbers[:0]), numbers)

    def find(self, words: list[str]) -> Ints:
        """Return the numbers that the words stand for. Each may start with an instance's name."""
        found = [np.zeros(0, dtype=np.int64)]
        for word in filter(None, map(str.upper, words)):
            word = word if word in self.members else word.rpartition(".")[2]
            if not word.isdecimal() and word not in self.members:
                raise InputError(f"it uses the set {word!r}, which it has not defined.")
            found.append(np.array([int(word)]) if word.isdecimal() else self.members[word])
        return np.concatenate(found)

    def read(self, card: _Card) -> None:
        name = card.parameters[card.keyword]
        if "GENERATE" in card.parameters:
            for first, last, *step in card.rows():
                self.add(name, np.arange(int(first), int(last) + 1, int(step[0]) if step else 1))
        elif re.search(r"[^\d\s,]", card.data):
            self.add(name, self.find([word for row in card.rows() for word in row]))
        else:
            self.add(name, card.numbers().astype(np.int64))
        if "INTERNAL" not in card.parameters:
            self.listed.setdefault(name.upper(), name)


def read_abaqus(path: Path) -> RawMesh:
    """Read the mesh of one part, with its surfaces and its sets."""
    cards = list(_mesh_cards(list(_cards(path))))
    node_sets, element_sets, tables, elements = _Sets(), _Sets(), [np.zeros((0, 4))], []
    for card in cards:
        if card.keyword == "NODE":
            tables.append(_nodes(card))
            node_sets.add(card.parameters.get("NSET", ""), tables[-1][:, 0].astype(np.int64))
        elif card.keyword == "ELEMENT":
            elements.append((card.parameters.get("ELSET", ""), *_elements(card)))
            element_sets.add(elements[-1][0], elements[-1][2][:, 0])
        elif card.keyword in ("NSET", "ELSET"):
            (node_sets if card.keyword == "NSET" else element_sets).read(card)
    table = np.concatenate(tables)
    numbers, points = table[:, 0].astype(np.int64), table[:, 1:]
    ranking = np.argsort(numbers)
    if (np.diff(numbers[ranking]) == 0).any():
        raise InputError("two of its nodes have the same number.")
    blocks = [Block(shape, rows_of(numbers, ranking, rows[:, 1:])) for _, shape, rows in elements]
    ids = [rows[:, 0] for _, _, rows in elements]
    raw = RawMesh(_placed(points, cards), [_ends_first(block, points) for block in blocks])

    def chosen(wanted: Ints) -> list[Block]:
        pairs = zip(raw.blocks, ids, strict=True)
        return [Block(block.shape, block.nodes[np.isin(own, wanted)]) for block, own in pairs]

    for card in (card for card in cards if card.keyword == "SURFACE"):
        name, rows = card.parameters["NAME"], card.rows()
        kind = card.parameters.get("TYPE", "ELEMENT").upper()
        if kind == "NODE":
            node_sets.add(name, node_sets.find([row[0] for row in rows]))
            node_sets.listed.setdefault(name.upper(), name)
        elif kind == "ELEMENT":
            for face in sorted({"".join(row[1:2]) for row in rows}):
                wanted = element_sets.find([row[0] for row in rows if "".join(row[1:2]) == face])
                raw.element_sets += [(name, _faces(block, face)) for block in chosen(wanted)]
    for key, name in element_sets.listed.items():
        raw.element_sets += [(name, block) for block in chosen(element_sets.members[key])]
    # Gmsh names every list of elements after its curve or surface, and adds its groups as sets.
    # The list's name must not take facets away from the group.
    grouped = element_sets.find(list(element_sets.listed))
    for (name, _, _), own, block in zip(elements, ids, raw.blocks, strict=True):
        if name:
            raw.element_sets.append((name, Block(block.shape, block.nodes[~np.isin(own, grouped)])))
    for key, name in node_sets.listed.items():
        raw.point_sets[name] = np.flatnonzero(np.isin(numbers, node_sets.members[key]))
    return raw


def _cards(path: Path) -> Iterator[_Card]:
    for text in re.split(r"(?m)^[ \t]*\*", _text(path, ()))[1:]:
        heading, _, data = text.partition("\n")
        keyword, *words = heading.split(",")
        pairs = (word.partition("=") for word in words)
        parameters = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        keyword = " ".join(keyword.upper().split())
        if keyword in ("NODE", "ELEMENT") and "INPUT" in parameters:
            data = _text(path.parent / parameters["INPUT"], ())
        yield _Card(keyword, parameters, data)


def _text(path: Path, including: tuple[Path, ...]) -> str:
    """Return a file without its comments, and with the files that it includes."""
    if path.resolve() in including:
        raise InputError(f"{path.name} includes itself.")
    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", path.read_text("utf-8-sig", errors="replace"))
    return re.sub(
        r'(?im)^[ \t]*\*INCLUDE\s*,\s*INPUT\s*=\s*"?([^"\n]*?)"?[ \t]*$',
        lambda match: _text(path.parent / match[1], (*including, path.resolve())),
        text,
    )


def _mesh_cards(cards: list[_Card]) -> Iterator[_Card]:
    """Leave out the assembly's reference points, and refuse what is not a plain list."""
    for keyword in ("PART", "INSTANCE"):
        if sum(card.keyword == keyword for card in cards) > 1:
            raise InputError(f"it has several {keyword.lower()}s. {_FLATTEN}")
    in_assembly = False
    for card in cards:
        if card.keyword in _GENERATORS and card.data.strip():
            raise InputError(f"it uses *{card.keyword}, which is not read. {_FLATTEN}")
        in_assembly = in_assembly or card.keyword == "END INSTANCE"
        of_points = card.keyword == "NSET" and "INSTANCE" not in card.parameters
        if not (in_assembly and (card.keyword in ("NODE", "ELEMENT") or of_points)):
            yield card


def _nodes(card: _Card) -> Floats:
    """Return each node's number and position. Coordinates that are left out are zero."""
    if card.parameters.get("SYSTEM", "R").upper() != "R":
        raise InputError("its nodes are not in Cartesian coordinates.")
    rows = [[word or "0" for word in [*row, "", "", ""][:4]] for row in card.rows()]
    return np.array(rows, dtype=float).reshape(-1, 4)


def _elements(card: _Card) -> tuple[Shape, Ints]:
    """Return the shape of the elements, and for each its number and its nodes' numbers."""
    name = card.parameters["TYPE"].upper()
    known = [kind for pattern, kind in _TYPES.items() if re.match(pattern, name)]
    if not known:
        solid = next((kind for pattern, kind in _SOLIDS.items() if re.search(pattern, name)), None)
        raise unsupported(f"Abaqus's type {name}", solid)
    shape, nodes = known[0]
    if name == "B33H" and card.data.strip():
        nodes = len(card.rows()[0]) - 1  # meshio writes lines with three nodes under this name.
    stream = card.numbers().astype(np.int64)
    if len(stream) % (1 + nodes):
        raise InputError(f"its list of {name} elements is cut short or damaged.")
    return shape, stream.reshape(-1, 1 + nodes)


def _ends_first(block: Block, points: Floats) -> Block:
    """Abaqus puts a line's middle node between its ends, and meshio writes it after them."""
    if block.shape is not Shape.LINE or block.nodes.shape[1] == 2:
        return block
    reach = np.linalg.norm(points[block.nodes[:, 1:]] - points[block.nodes[:, :1]], axis=2)
    ends = np.where(reach[:, 0] > reach[:, 1], block.nodes[:, 1], block.nodes[:, 2])
    return Block(Shape.LINE, np.column_stack([block.nodes[:, 0], ends]))


def _faces(block: Block, face: str) -> Block:
    """Return one face of each element. SPOS and SNEG are the sides of the element itself."""
    if not len(block.nodes) or not re.fullmatch(r"[SEse]\d", face):
        return block
    corners = _FACES[block.shape][int(face[1]) - 1]
    return Block(Shape.LINE if len(corners) == 2 else Shape.TRIANGLE, block.nodes[:, corners])


def _placed(points: Floats, cards: list[_Card]) -> Floats:
    """Shift the part, and then turn it about an axis, as its instance says."""
    from scipy.spatial.transform import Rotation

    for move in (card.numbers() for card in cards if card.keyword == "INSTANCE"):
        shift, start, end, degrees = np.split(move, [3, 6, 9])
        points = points + np.pad(shift, (0, 3 - len(shift)))
        if len(start):
            axis = (end - start) / np.linalg.norm(end - start)
            points = start + Rotation.from_rotvec(degrees[0] * axis, True).apply(points - start)
    return points
