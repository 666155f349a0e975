"""Prints measurements as they arrive, and keeps count of the targets."""

import textwrap
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any

from benchmarks.measure import CaseFailed, Cost


class Report:
    """``quick`` runs use tiny sizes, so they judge nothing. ``only`` filters the cases."""

    def __init__(self, quick: bool, only: Sequence[str]) -> None:
        self.quick = quick
        self.n_cases = 0
        self.met: list[str] = []
        self.missed: list[str] = []
        self.broken: list[str] = []
        self.skipped: list[str] = []
        self._only = only
        self._section = self._case = ""

    def section(self, name: str, explanation: str | None) -> None:
        self._section = name
        print(f"\n== {name} ==\n{(explanation or '').strip()}\n", flush=True)

    def case(self, label: str, body: Callable[..., None], *arguments: Any) -> None:
        """Run ``body(report, *arguments)``. If it fails, say so and go on to the next case."""
        if self._only and not any(text in label for text in self._only):
            return
        self.n_cases += 1
        self._case = f"{self._section}: {label}"
        print(label, flush=True)
        try:
            body(self, *arguments)
        except CaseFailed as failure:
            self.broken.append(self._case)
            self.note(f"FAILED with {failure}")

    def has(self, package: str) -> bool:
        """Whether a package is installed. If not, say that its cases are skipped."""
        if found := find_spec(package) is not None:
            return found
        self.skip(f"{package} is not installed")
        return False

    def skip(self, reason: str) -> None:
        self.skipped.append(f"{self._section}: {reason}")
        self.note(f"skipped: {reason}")

    def note(self, text: str) -> None:
        print(textwrap.indent(text.rstrip(), "  "), flush=True)

    def cost(self, name: str, cost: Cost, remark: str = "") -> None:
        memory = f"{cost.peak / 1e6:6,.0f} MB" if cost.peak else ""
        self.note(f"{name:<24}{cost.cpu:9.4f} s ({cost.wall:8.4f}) {memory:>9}  {remark}")

    def speedup(self, ours: Cost, theirs: Cost, least: float) -> None:
        ratio = theirs.cpu / ours.cpu
        figure = f"{ratio:.1f} ({theirs.wall / ours.wall:.1f}) times as fast"
        self.judge(figure, f"at least {least:g}", ratio >= least)

    def judge(self, figure: str, target: str, met: bool) -> None:
        if self.quick:
            self.note(figure)
            return
        (self.met if met else self.missed).append(f"{self._case}: {figure}; target {target}")
        self.note(f"{figure}; target {target}: {'pass' if met else 'FAIL'}")

    def conclude(self, seconds: float) -> None:
        judged = f"{len(self.met)} of {len(self.met) + len(self.missed)} targets met"
        verdict = "a quick run judges no target" if self.quick else judged
        print(f"\n{self.n_cases} cases in {seconds:.0f} s; {verdict}.")
        lists = {"Missed": self.missed, "Failed": self.broken, "Skipped": self.skipped}
        for heading, entries in lists.items():
            for entry in dict.fromkeys(entries):
                print(f"{heading}  {entry}")
