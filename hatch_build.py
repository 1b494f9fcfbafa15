"""Compiles the kernels into a wheel, or in place for an editable install, with no C compiler."""

import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        sys.path.insert(0, self.root)
        from re_dist.native import build, kernels, targets

        self._scratch = tempfile.TemporaryDirectory()
        if version == "editable":
            build.build(kernels.BUILT, [targets.chosen()])
        else:  # a wheel or an image may run on other processors than it was built on
            build.build(Path(self._scratch.name), targets.targets())
            build_data["force_include"][self._scratch.name] = "re_dist/native/built"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
