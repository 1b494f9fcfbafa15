"""The command for independent items: one in this process, or many as tasks, each in a folder."""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable, Collection, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

from re_dist.cli import options
from re_dist.cli.progress import Progress

if TYPE_CHECKING:
    from re_dist.engine.batch import Product

Item = TypeVar("Item")
Report = dict[str, Any]


class Batch:
    """One run of such a command. Its clock starts here, before the slow imports."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.progress = Progress(args.command, quiet=args.quiet)
        self._args, self._began = args, time.perf_counter()

    def publish(self, settings: object, work: Callable[[], tuple[Report, str]]) -> int:
        """Do `work`, which gives a report and a summary, in the output folder. The exit status."""
        from re_dist.io.output import OutputFolder

        with OutputFolder(self._args.output, overwrite=self._args.overwrite) as self._output:
            report, summary = work()
            total = time.perf_counter() - self._began
            report["timings"] = report.get("timings", {}) | {"total": total}
            self._output.publish({"command": self._args.command, "settings": settings, **report})
        print(f"{summary}\nwrote {self._output.location}")
        return 1 if report.get("failed") else 0

    def one(self, task: Callable[[], Product], noun: str, many: str) -> tuple[Report, str]:
        """`noun` is what an item is called, and `many` how a user gives several."""
        from re_dist.engine.machine import limit_cores

        if self._args.workers is not None or self._args.address is not None:
            warnings.warn(f"one {noun} runs in this process; Ray is for {many}", stacklevel=1)
        with limit_cores(options.resources(self._args).threads), self.progress:
            product = task()
        self._store(product, "")
        return product.report, product.summary

    def many(
        self,
        task: Callable[[Item], Product],
        names: Collection[str],
        items: Iterable[Item],
        describe: Callable[[Item], Report],
    ) -> tuple[list[Report], int]:
        """Each item's entry in the report, and how many failed. `describe` is for those."""
        from re_dist.engine.batch import run_batch

        entries: list[Report] = []
        finished = run_batch(task, items, options.resources(self._args))
        for name, done in zip(names, finished, strict=True):
            if done.value is None:
                warnings.warn(f"{name} failed: {done.error}", stacklevel=1)
                entries.append({"name": name, "error": done.error, **describe(done.item)})
                continue
            self._store(done.value, name)
            entries.append({"name": name, "error": None, **done.value.report})
            entries[-1].pop("history", None)  # too long to keep for every item
            self.progress.say(f"{len(entries)}/{len(names)}, {name}: {done.value.summary}")
        return entries, sum(entry["error"] is not None for entry in entries)

    def _store(self, product: Product, folder: str) -> None:
        for name, content in product.files.items():
            self._output.path(f"{folder}/{name}" if folder else name).write_bytes(content)
        subject = product.subject or folder
        for note in product.report["warnings"]:
            warnings.warn(f"{subject}: {note}" if subject else note, stacklevel=1)
