"""Data sets of R's packages, read from an installed R."""

import io
import shutil
import subprocess
from functools import cache

import pandas as pd
import pytest


@cache
def load(package, name):
    """Factors keep the order of their levels."""
    script = (
        f"data({'cancer' if name == 'lung' else name}, package='{package}'); d <- {name};"
        "for (n in names(d)) cat(levels(d[[n]]), '\\n', sep='\\t'); write.csv(d, row.names=FALSE)"
    )
    run = shutil.which("Rscript") and subprocess.run(
        ["Rscript", "-e", script], capture_output=True, text=True
    )
    if not run or run.returncode:
        pytest.skip(f"needs R with the package {package}")
    head, _, body = run.stdout.partition('\n"')
    levels = [list(filter(None, line.split("\t"))) for line in head.split("\n")]
    frame = pd.read_csv(io.StringIO('"' + body))
    for column, own in zip(frame, levels, strict=True):
        if own:
            frame[column] = pd.Categorical(frame[column].astype(str), own)
    return frame
