"""The sections of a Gmsh file of format 2.2 or 4.1, text or binary.

meshio and PETSc each refuse files that Gmsh's ordinary options write, such as those with parametric nodes.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError

# For each shape, its dimension, and the number of nodes of each of Gmsh's element types.
_SHAPES = {
    "vertex": (0, {15: 1}),
    "line": (1, {1: 2, 8: 3, 26: 4, 27: 5, 28: 6}),
    "triangle": (2, {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21}),
    "quad": (2, {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20}),
    "tetra": (3, {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 137: 16}),
    "hexahedron": (3, {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 99: 32, 100: 44, 101: 56}),
    "prism": (3, {6: 6, 13: 18, 18: 15}),
    "pyramid": (3, {7: 5, 14: 14, 19: 13}),
}
_TYPES = {
    number: (shape, dimension, nodes)
    for shape, (dimension, types) in _SHAPES.items()
    for number, nodes in types.items()
}


@dataclass
class Elements:
    """Elements of one shape. Each row lists node tags, the corners first."""

    shape: str
    dimension: int
    nodes: np.ndarray
    groups: list[int]


@dataclass
class GmshFile:
    """What a Gmsh file lists, before it is checked."""

    tags: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))
    points: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    blocks: list[Elements] = field(default_factory=list)
    #: The physical groups by dimension and entity. Format 2.2 does not list its entities.
    entities: dict[int, dict[int, list[int]]] = field(default_factory=dict)
    #: The names of physical groups, by dimension and number.
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    #: Pairs of node tags that periodicity makes the same.
    twins: list[np.ndarray] = field(default_factory=list)


class _Numbers:
    """Reads one section's numbers in turn."""

    def __init__(self, content: bytes, binary: bool, size_bytes: int = 8) -> None:
        self._binary, self._at = binary, 0
        self._content = content
        self._words = [] if binary else content.split()
        self._types = {"int": "i4", "size": f"u{size_bytes}", "real": "f8"}

    def take(self, kind: str, count: int) -> np.ndarray:
        wanted = float if kind == "real" else int
        if self._binary:
            return self.records(np.dtype(self._types[kind]), count).astype(wanted)
        words = self._words[self._at : self._at + count]
        if len(words) != count:
            raise ValueError("a section ends too early")
        self._at += count
        return np.array(words, dtype=float).astype(wanted)

    def records(self, layout: np.dtype, count: int) -> np.ndarray:
        found = np.frombuffer(self._content, layout, count, self._at)
        self._at += found.nbytes
        return found

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def counted(self, kind: str) -> np.ndarray:
        return self.take(kind, self.one("size"))


def parse_gmsh(content: bytes) -> GmshFile:
    header = re.search(rb"\$MeshFormat\s+(\S+) ([01]) (\d+)", content[:10_000])
    if not header:
        raise InputError(
            "is not a Gmsh mesh: it lacks $MeshFormat. Mesh a .geo file with `gmsh -2` or `-3` first."
        )
    if header[1] not in (b"2.2", b"4.1"):
        raise InputError(f"has format {header[1].decode(errors='replace')}. Save it with `-format msh41`.")
    if b"$PartitionedEntities" in content:
        raise InputError("is partitioned. Save it in one piece; it is distributed when it is read.")
    names = rb"PhysicalNames|Entities|Nodes|ParametricNodes|Elements|Periodic"
    found = re.finditer(rb"(?s)\$(" + names + rb")\r?\n(.*?)\$End\1", content)
    sections = {match[1].decode(): match[2] for match in found}
    try:
        if "Elements" not in sections:
            raise ValueError("it has no complete $Elements section")
        named = re.findall(rb'(?m)^(\d) (\d+) "(.*)"', sections.pop("PhysicalNames", b""))
        if header[1] == b"2.2":
            file = _format_2(sections, header[2] == b"1")
        else:
            file = _format_4(
                {name: _Numbers(text, header[2] == b"1", int(header[3])) for name, text in sections.items()}
            )
        file.names = {
            (int(dimension), int(tag)): name.decode(errors="replace") for dimension, tag, name in named
        }
        return file
    except InputError:
        raise
    except (ValueError, KeyError, IndexError, OverflowError, TypeError) as error:
        raise InputError(f"is damaged or cut short: {error}.") from None


def _element_type(number: int) -> tuple[str, int, int]:
    if number not in _TYPES:
        raise InputError(
            f"is damaged, or has elements of Gmsh's type {number}. Mesh it with an order up to 5."
        )
    return _TYPES[number]


def _format_4(sections: dict[str, _Numbers]) -> GmshFile:
    file = GmshFile()
    numbers = sections.get("Entities")
    if numbers:
        for dimension, count in enumerate(numbers.take("size", 4).tolist()):
            for _ in range(count):
                tag = numbers.one("int")
                numbers.take("real", 6 if dimension else 3)
                file.entities.setdefault(dimension, {})[tag] = np.abs(numbers.counted("int")).tolist()
                if dimension:
                    numbers.counted("int")  # its boundary

    numbers, tags, points = sections["Nodes"], [file.tags], [file.points]
    for _ in range(numbers.take("size", 4)[0]):
        dimension, _, is_parametric = numbers.take("int", 3).tolist()
        tags.append(numbers.counted("size"))
        width = 3 + dimension * is_parametric
        points.append(numbers.take("real", width * len(tags[-1])).reshape(-1, width)[:, :3])
    file.tags, file.points = np.concatenate(tags), np.concatenate(points)

    numbers = sections["Elements"]
    for _ in range(numbers.take("size", 4)[0]):
        _, entity, kind = numbers.take("int", 3).tolist()
        shape, dimension, nodes = _element_type(kind)
        rows = numbers.take("size", (1 + nodes) * numbers.one("size")).reshape(-1, 1 + nodes)
        file.blocks.append(
            Elements(shape, dimension, rows[:, 1:], file.entities.get(dimension, {}).get(entity, []))
        )

    numbers = sections.get("Periodic")
    if numbers:
        for _ in range(numbers.one("size")):
            numbers.take("int", 3)
            numbers.counted("real")  # the map, which the nodes' own places tell too
            file.twins.append(numbers.take("size", 2 * numbers.one("size")).reshape(-1, 2))
    return file


def _format_2(sections: dict[str, bytes], binary: bool) -> GmshFile:
    file = GmshFile()
    is_parametric = "ParametricNodes" in sections
    count, _, body = sections["ParametricNodes" if is_parametric else "Nodes"].partition(b"\n")
    numbers, rows = _Numbers(body, binary), []
    if is_parametric:
        for _ in range(int(count)):
            rows.append([numbers.one("int"), *numbers.take("real", 3)])
            numbers.take("real", numbers.take("int", 2)[0] % 3)  # a volume's nodes have no parameters
        table = np.array(rows)
    elif binary:
        records = numbers.records(np.dtype([("tag", "i4"), ("point", "f8", 3)]), int(count))
        table = np.column_stack([records["tag"], records["point"]])
    else:
        table = numbers.take("real", 4 * int(count)).reshape(-1, 4)
    file.tags, file.points = table[:, 0].astype(int), table[:, 1:]

    for (kind, group), elements in _elements_2(sections["Elements"], binary).items():
        shape, dimension, _ = _element_type(kind)
        file.blocks.append(Elements(shape, dimension, np.array(elements), [abs(group)] if group else []))

    # This section is text even in a binary file. Its pairs are the lines of two numbers.
    lines = map(bytes.split, sections.get("Periodic", b"").splitlines())
    pairs = [words for words in lines if len(words) == 2]
    if pairs:
        file.twins.append(np.array(pairs, dtype=int))
    return file


def _elements_2(section: bytes, binary: bool) -> dict[tuple[int, int], list[list[int]]]:
    """The elements' nodes, by type and physical group."""
    count, _, body = section.partition(b"\n")
    words = np.frombuffer(body, "i4", len(body) // 4).tolist() if binary else list(map(int, body.split()))
    found: dict[tuple[int, int], list[list[int]]] = {}
    at = following = 0
    for _ in range(int(count)):
        if not binary:
            kind, labels = words[at + 1 : at + 3]
            at += 2
        elif not following:
            kind, following, labels = words[at : at + 3]
            at += 3
        following -= binary
        first = at + 1 + labels
        end = first + _element_type(kind)[2]
        if end > len(words):
            raise ValueError("a section ends too early")
        found.setdefault((kind, words[at + 1] if labels else 0), []).append(words[first:end])
        at = end
    return found
