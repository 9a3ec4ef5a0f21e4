"""[output]: frames, checkpoints, and further columns of the table."""

from collections.abc import Mapping
from pathlib import Path

from ..errors import InputError
from ..expressions import Expr
from ..output.folder import DEFAULT_FRAMES, OutputFolder
from .table import Table


class OutputSection:
    """:param names: what the integrals' formulas may use."""

    def __init__(self, case: Table, names: Mapping[str, Expr], start: float, end: float) -> None:
        section = case.table(
            "output", ["frames", "times", "checkpoint_every", "integrals", "probes", "eigenvalues"]
        )
        self.times = section.series("times") if "times" in section else None
        outside = [f"{t:g}" for t in self.times or [] if not start <= t <= end]
        if outside:
            case.notes.append(f"the run does not reach these output.times: {', '.join(outside)}.")
        self.has_own_frames = "frames" in section
        self.frames: int = section.count("frames", DEFAULT_FRAMES if self.times is None else 1, least=0)
        self.checkpoint_every: int | None = section.count("checkpoint_every", None)
        # The default is not recorded, so that a sweep stored without this key can be resumed.
        self.eigenvalues = section.flag("eigenvalues", True) if "eigenvalues" in section else True
        integrals, probes = section.table("integrals"), section.table("probes")
        for table in (integrals, probes):
            for name in table.content:
                if not name.strip() or not name.isprintable():
                    raise InputError(f"{table.path}: {name!r} cannot be the name of a column.")
        self.integrals = {name: integrals.term(name, names) for name in integrals.content}
        self.probes = {name: probes.numbers(name) for name in probes.content}

    def folder(self, path: Path, overwrite: bool) -> OutputFolder:
        return OutputFolder(
            path,
            frames=self.frames,
            times=self.times,
            checkpoint_every=self.checkpoint_every,
            overwrite=overwrite,
            eigenvalues=self.eigenvalues,
        )
