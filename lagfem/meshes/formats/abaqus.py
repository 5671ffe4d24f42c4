"""Abaqus input files.

meshio knows few of the plane element types, keeps only the last list of nodes, puts sets on the
wrong elements and ignores surfaces. So they are parsed here.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError
from lagfem.meshes import simplices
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
# The elements that are solid in their own dimension, unlike shells and membranes.
_CONTINUUM = r"[AD]?C"
# A keyword line goes on after a comma at its end. Some programs write that comma before the data
# too, so the next line must start like a parameter.
_CONTINUED = r"(?i)[ \t]*(?:[a-z][\w \t]*=|(?:GENERATE|INTERNAL|UNSORTED)[ \t]*(?:,|$))"
# These make or move nodes and elements, so the mesh would be wrong without them.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_FORTRAN_EXPONENTS = str.maketrans("Dd", "Ee")
_FLATTEN = "Write a flat input file that lists every node and element."


@dataclass
class _Card:
    """A keyword, its parameters and its lines of data.

    Attributes:
        in_assembly: Whether it comes after the instance, where a bare number is a reference point.
    """

    keyword: str
    parameters: dict[str, str]
    data: str
    in_assembly: bool = False

    def rows(self) -> list[list[str]]:
        """Return the words of each line."""
        lines = (line.strip().rstrip(",") for line in self.data.splitlines())
        return [[word.strip().strip('"') for word in line.split(",")] for line in lines if line]

    def words(self) -> list[str]:
        """Return the words of all lines."""
        return [word for row in self.rows() for word in row]

    def has_only_integers(self) -> bool:
        """Tell whether the data is a plain list of nodes or elements."""
        return not re.search(r"[^0-9\s,]", self.data)

    def numbers(self) -> Floats:
        """Return all the data, or raise `ValueError` if a word is no number."""
        text = self.data.replace(",", " ").strip()
        if self.has_only_integers():
            # This is faster, but some versions of NumPy stop in silence at what they cannot read.
            return np.fromstring(text, sep=" ")
        return np.array(text.translate(_FORTRAN_EXPONENTS).split(), dtype=float)


class _Elements(NamedTuple):
    """The elements of one card.

    Attributes:
        name: The set that the card puts them in, or "".
        numbers: The number of each.
        block: Their shape, and the rows of their nodes.
        is_continuum: Whether they are solid, and so have faces that may be free.
    """

    name: str
    numbers: Ints
    block: Block
    is_continuum: bool

    def among(self, wanted: Ints, *, invert: bool = False) -> Block:
        """Return those that have one of some numbers, or that have none of them."""
        is_chosen = np.isin(self.numbers, wanted, invert=invert)
        return Block(self.block.shape, self.block.nodes[is_chosen])


@dataclass
class _Sets:
    """Numbers of nodes or of elements by name. Abaqus ignores the case of names."""

    members: dict[str, Ints] = field(default_factory=dict)
    # The sets that were made by a card of their own, as their names were written.
    listed: dict[str, str] = field(default_factory=dict)

    def add(self, name: str, numbers: Ints) -> None:
        """Put more numbers in a set, which need not exist yet."""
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
        """Add the members that a card *NSET or *ELSET lists."""
        if "GENERATE" in card.parameters:
            ranges = [np.zeros(0, dtype=np.int64)]
            for first, last, *step in card.rows():
                ranges.append(np.arange(int(first), int(last) + 1, int(step[0]) if step else 1))
            self.define(card, np.concatenate(ranges))
        elif card.has_only_integers():
            self.define(card, card.numbers().astype(np.int64))
        else:
            self.define(card, self.find(card.words()))

    def define(self, card: _Card, numbers: Ints) -> None:
        """Put numbers in the set that a card *NSET or *ELSET names."""
        name = card.parameters[card.keyword]
        self.add(name, numbers)
        if "INTERNAL" not in card.parameters:
            self.listed.setdefault(name.upper(), name)


def read_abaqus(path: Path) -> RawMesh:
    """Read the mesh of one part, with its surfaces and its sets."""
    return _Model(list(_mesh_cards(list(_cards(path))))).raw


class _Model:
    """What the cards of a file say.

    Attributes:
        raw: The mesh, with its sets.
    """

    def __init__(self, cards: list[_Card]) -> None:
        self._node_sets = _Sets()
        self._element_sets = _Sets()
        self._node_tables = [np.zeros((0, 4))]
        self._element_tables: list[tuple[_Card, Shape, Ints]] = []
        # Sets of nodes that are made from other things, and that no plain list adds to.
        self._derived: set[str] = set()
        for card in cards:
            self._read(card)

        table = np.concatenate(self._node_tables)
        numbers = table[:, 0].astype(np.int64)
        points = table[:, 1:]
        self._elements = self._element_lists(numbers, points)
        self.raw = RawMesh(_placed(points, cards), [each.block for each in self._elements])
        for card in cards:
            if card.keyword == "SURFACE":
                self._add_surface(card)
        self._add_element_sets()
        for key, name in self._node_sets.listed.items():
            members = self._node_sets.members[key]
            self.raw.point_sets[name] = np.flatnonzero(np.isin(numbers, members))
            if key in self._derived:
                self.raw.numbered_last.add(name)

    def _read(self, card: _Card) -> None:
        """Take in a card of nodes, of elements or of a set."""
        if card.keyword == "NODE":
            table = _nodes(card)
            self._node_tables.append(table)
            self._node_sets.add(card.parameters.get("NSET", ""), table[:, 0].astype(np.int64))
        elif card.keyword == "ELEMENT":
            shape, rows = _elements(card)
            self._element_tables.append((card, shape, rows))
            self._element_sets.add(card.parameters.get("ELSET", ""), rows[:, 0])
        elif card.keyword == "ELSET":
            self._element_sets.read(card)
        elif card.keyword == "NSET":
            self._read_node_set(card)

    def _read_node_set(self, card: _Card) -> None:
        """Take in a list of nodes, the nodes of some elements, or a set of the assembly."""
        sets = self._node_sets
        key = card.parameters["NSET"].upper()
        if "ELSET" in card.parameters:
            wanted = self._element_sets.find([card.parameters["ELSET"]])
            found = [rows[np.isin(rows[:, 0], wanted), 1:] for _, _, rows in self._element_tables]
            members = np.concatenate([wanted[:0], *(nodes.ravel() for nodes in found)])
        elif card.in_assembly and "INSTANCE" not in card.parameters:
            # The rest are reference points, which are no part of the mesh.
            members = sets.find([w for w in card.words() if "." in w or w.upper() in sets.members])
        else:
            sets.read(card)
            self._derived.discard(key)
            return
        if key not in sets.listed:
            self._derived.add(key)
        sets.define(card, members)

    def _element_lists(self, numbers: Ints, points: Floats) -> list[_Elements]:
        """Return the elements of each card, given the number and the position of each node."""
        ranking = np.argsort(numbers)
        if (np.diff(numbers[ranking]) == 0).any():
            raise InputError("two of its nodes have the same number.")
        lists = []
        for card, shape, rows in self._element_tables:
            block = _ends_first(Block(shape, rows_of(numbers, ranking, rows[:, 1:])), points)
            is_continuum = bool(re.match(_CONTINUUM, card.parameters["TYPE"].upper()))
            lists.append(
                _Elements(card.parameters.get("ELSET", ""), rows[:, 0], block, is_continuum)
            )
        return lists

    def _add_surface(self, card: _Card) -> None:
        """Add a surface, of which each line names nodes, or elements and one of their faces."""
        name = card.parameters["NAME"]
        kind = card.parameters.get("TYPE", "ELEMENT").upper()
        rows = card.rows()
        if kind == "NODE":
            self._node_sets.add(name, self._node_sets.find([row[0] for row in rows]))
            self._node_sets.listed.setdefault(name.upper(), name)
            self._derived.discard(name.upper())
        elif kind == "ELEMENT":
            faces = ["".join(row[1:2]) for row in rows]
            for face in sorted(set(faces)):
                words = [row[0] for row, own in zip(rows, faces, strict=True) if own == face]
                wanted = self._element_sets.find(words)
                for elements in self._elements:
                    block = elements.among(wanted)
                    if face or not elements.is_continuum or block.shape not in _FACES:
                        self.raw.element_sets.append((name, _faces(block, face)))
                    elif len(block.nodes):
                        self.raw.element_sets.append((name, self._free_faces(block)))
                        if not any(faces):
                            self.raw.numbered_last.add(name)

    def _free_faces(self, block: Block) -> Block:
        """Return the faces of some elements that they share with no other element."""
        blocks = [each for each in self.raw.blocks if each.shape.dim == block.shape.dim]
        every = np.concatenate([_all_faces(each) for each in blocks])
        labels = simplices.labels(every)
        free = every[np.bincount(labels)[labels] == 1]
        own = _all_faces(block)
        return Block(_face_shape(block.shape), own[simplices.find(own, free) >= 0])

    def _add_element_sets(self) -> None:
        """Add the sets that have a card of their own, then those that lists of elements name."""
        sets = self._element_sets
        for key, name in sets.listed.items():
            for elements in self._elements:
                self.raw.element_sets.append((name, elements.among(sets.members[key])))
        # Gmsh names every list of elements after its curve or surface, and adds its groups as sets.
        # The list's name must not take facets away from the group.
        grouped = sets.find(list(sets.listed))
        for elements in self._elements:
            if elements.name:
                self.raw.element_sets.append((elements.name, elements.among(grouped, invert=True)))


def _cards(path: Path) -> Iterator[_Card]:
    """Yield the cards of a file, with the data that they keep in other files."""
    for text in re.split(r"(?m)^[ \t]*\*", _text(path, ()))[1:]:
        heading, _, data = text.partition("\n")
        while heading.rstrip().endswith(","):
            line, _, rest = data.partition("\n")
            if not re.match(_CONTINUED, line):
                break
            heading += line
            data = rest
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
        if not (in_assembly and card.keyword in ("NODE", "ELEMENT")):
            yield replace(card, in_assembly=in_assembly)


def _nodes(card: _Card) -> Floats:
    """Return each node's number and position. Coordinates that are left out are zero."""
    if card.parameters.get("SYSTEM", "R").upper() != "R":
        raise InputError("its nodes are not in Cartesian coordinates.")
    card = replace(card, data=card.data.translate(_FORTRAN_EXPONENTS))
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
    return Block(_face_shape(block.shape), block.nodes[:, corners])


def _all_faces(block: Block) -> Ints:
    return block.nodes[:, _FACES[block.shape]].reshape(-1, block.shape.dim)


def _face_shape(shape: Shape) -> Shape:
    return Shape.TRIANGLE if shape is Shape.TETRAHEDRON else Shape.LINE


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
