"""A progress bar for each stage."""

import importlib.util
import sys
from typing import Any


def in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


class Progress:
    """Passes of one stage, such as Newton's steps, share a bar. A finished bar is cleared."""

    def __init__(self, wanted: bool | None) -> None:
        interactive = in_notebook() or bool(sys.stderr and sys.stderr.isatty())
        self.enabled = interactive if wanted is None else wanted
        self._delay = 0 if wanted else 0.3  # unasked for, a bar that only flickers is noise
        self._bar: Any = None
        self._stage = ""

    def start(self, stage: str, steps: int) -> None:
        if not self.enabled:
            return
        if stage == self._stage:
            self._bar.total += steps
            return
        self.close()
        if in_notebook() and importlib.util.find_spec("ipywidgets"):
            from tqdm.notebook import tqdm
        else:
            from tqdm import tqdm
        self._stage = stage
        self._bar = tqdm(desc=stage, total=steps, unit="task", leave=False, delay=self._delay)

    def step(self) -> None:
        if self._bar is not None:
            self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar, self._stage = None, ""
