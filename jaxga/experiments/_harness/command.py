"""An experiment as a command: from flags to cells, tables and files."""

import argparse
import dataclasses
import gc
import os
import shlex
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax

from jaxga.experiments._harness import flags, running, storage
from jaxga.experiments._harness.cells import Cell, Settings, Task, find
from jaxga.experiments._harness.tables import Prose, Table

_INTERRUPTED = 130


@dataclasses.dataclass(frozen=True)
class Experiment:
    """A table of problems × methods. The command measures its cells and reports on them."""

    name: str
    summary: str
    problems: Sequence[str]
    methods: Sequence[str]
    # The default number of trials, for a problem and whether the run is --full.
    trials: Callable[[str, bool], int]
    # Called from several threads at once.
    measure: Callable[[Task], Cell]
    # These three get whichever cells were measured, in table order. `findings` returns sentences
    # on what those cells show, and `figures` returns Matplotlib figures by file name.
    tables: Callable[[Sequence[Cell], Settings], Sequence[Table]]
    findings: Callable[[Sequence[Cell], Settings], Sequence[str]] = lambda cells, settings: ()
    figures: Callable[[Sequence[Cell], Settings], dict[str, Any]] = lambda cells, settings: {}
    # Paragraphs on what the experiment tests, for someone who has not read its paper.
    about: Sequence[str] = ()
    # Whether a cell exists, and whether it runs when no flag asks for it.
    has_cell: Callable[[str, str], bool] = lambda problem, method: True
    by_default: Callable[[str, str], bool] = lambda problem, method: True
    # Adds flags, and turns their values into `Settings.options`. It may raise ValueError.
    add_flags: Callable[[argparse.ArgumentParser], Any] = lambda parser: None
    options: Callable[[dict[str, Any]], dict[str, Any]] = dict
    # A sort key for the work. Cells that start together should need different compiled
    # programs, or several threads would compile the same one.
    work_order: Callable[[str, str], Any] = lambda problem, method: 0

    def main(self) -> NoReturn:
        """Runs as a program."""
        running.use_every_core()
        gc.freeze()  # Tracing triggers many garbage collections. Let them skip the imported code.
        # Switch threads rarely, so that one finishes tracing and compiles while the next traces.
        sys.setswitchinterval(0.5)
        status = self.run(sys.argv[1:])
        if status == _INTERRUPTED:  # All is saved, so do not wait for a compile to end.
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(status)
        sys.exit(status)

    def run(self, argv: Sequence[str]) -> int:
        """Runs with these flags, and returns the exit status."""
        parser = flags.shared_flags(self.name, self.summary, self.problems, self.methods)
        self.add_flags(parser)
        args = parser.parse_args(argv)
        try:
            return self._run(args, f"{parser.prog} {shlex.join(argv)}".strip())
        except (ValueError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return _INTERRUPTED

    def _run(self, args: argparse.Namespace, command: str) -> int:
        own = {name: value for name, value in vars(args).items() if name not in flags.SHARED}
        settings = Settings(args.seed, args.trials, args.full, self.options(own))
        chosen = self._chosen(args)
        _prepare(args.json, args.out)
        cells = self._resume(args.out, settings)
        reused = len(cells)
        wanted = [
            (problem, method, args.trials or self.trials(problem, args.full))
            for problem, method in sorted(chosen, key=lambda cell: self.work_order(*cell))
            if not find(cells, problem, method)
        ]

        def ordered(names: Sequence[tuple[str, str]]) -> list[Cell]:
            return [cell for name in names if (cell := find(cells, *name))]

        def save() -> None:
            if args.json and jax.process_index() == 0:
                storage.save(args.json, self.name, command, settings, ordered(chosen))
            # If nothing new was measured, keep the file's record of the versions that measured it.
            if args.out and len(cells) > reused and jax.process_index() == 0:
                path = args.out / f"{self.name}.json"
                storage.save(path, self.name, command, settings, ordered(self._all_cells()))

        status = 0
        try:
            for cell in running.measure_cells(self.measure, wanted, settings):
                cells.append(cell)
                if args.out or (args.json and args.json.is_file()):
                    save()
        except KeyboardInterrupt:
            status = _INTERRUPTED
            print(f"Stopped with {len(ordered(chosen))} of {len(chosen)} cells.", file=sys.stderr)
        if ordered(chosen):
            save()
            if args.out and jax.process_index() == 0:
                self._report(args.out, command, settings, ordered(self._all_cells()), not status)
            for section in self._sections(ordered(chosen), settings):
                section.show()
        return status

    def _sections(self, cells: Sequence[Cell], settings: Settings) -> list[Prose | Table]:
        about = Prose("What this tests", self.about)
        findings = Prose("What this run shows", self.findings(cells, settings), bulleted=True)
        return [
            *([about] if about.paragraphs else []),
            *(table for table in self.tables(cells, settings) if table.rows),
            *([findings] if findings.paragraphs else []),
        ]

    def _all_cells(self) -> list[tuple[str, str]]:
        return [(p, m) for p in self.problems for m in self.methods if self.has_cell(p, m)]

    def _chosen(self, args: argparse.Namespace) -> list[tuple[str, str]]:
        named = [
            (problem, method)
            for problem, method in self._all_cells()
            if problem in (args.problem or self.problems)
            and method in (args.method or self.methods)
        ]
        if not named:
            raise ValueError("no cell pairs that --problem with that --method: drop one of them")
        # A problem named with --problem runs its default cells, or all of them if it has none.
        usual = [cell for cell in named if self.by_default(*cell)]
        covered = {problem for problem, _ in usual}
        extra = [cell for cell in named if args.problem and cell[0] not in covered]
        if args.full or (args.problem and args.method) or not usual:
            return named
        return [cell for cell in named if cell in usual or cell in extra]

    def _resume(self, folder: Path | None, settings: Settings) -> list[Cell]:
        if folder is None or not (path := folder / f"{self.name}.json").exists():
            return []
        stored, cells = storage.load(path)
        if stored == settings:
            print(f"Reusing {len(cells)} finished cells from {path}.", file=sys.stderr)
            return cells
        if jax.process_index() == 0:
            print(f"{path} has other settings: kept as {storage.set_aside(path)}.", file=sys.stderr)
        return []

    def _report(
        self, folder: Path, command: str, settings: Settings, cells: Sequence[Cell], draw: bool
    ) -> None:
        sections = [f"# {self.summary}\n", f"    {command}\n"]
        sections += [section.markdown() for section in self._sections(cells, settings)]
        for name, figure in (self.figures(cells, settings) if draw else {}).items():
            figure.savefig(folder / f"{self.name}-{name}.png", dpi=110)
            sections.append(f"![{name}]({self.name}-{name}.png)\n")
        storage.write_text(folder / f"{self.name}.md", "\n".join(sections))


def _prepare(json: Path | None, out: Path | None) -> None:
    """Finds out now, not after the run, that results cannot be written."""
    if json and json.is_dir():
        raise ValueError(f"--json needs a file, but {json} is a folder")
    if json and json.exists() and os.access(json, os.W_OK):
        json = None
    for flag, folder in (("--json", json and json.parent), ("--out", out)):
        if folder is None:
            continue
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(
                f"{flag}: cannot make the folder {folder}: {error.strerror}"
            ) from error
        if not os.access(folder, os.W_OK):
            raise ValueError(f"{flag}: cannot write in {folder}: choose another place")
