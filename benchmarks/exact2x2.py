"""Runs R programs that use the package exact2x2. The variable RSCRIPT names an `Rscript` that has it."""

import os
import shutil
import subprocess

from benchmarks.performance.section import MissingRequirement


def find_rscript() -> str:
    rscript = shutil.which(os.environ.get("RSCRIPT", "Rscript"))
    if not rscript or subprocess.run([rscript, "-e", "library(exact2x2)"], capture_output=True).returncode:
        raise MissingRequirement("R's exact2x2 was not found; name an Rscript that has it in RSCRIPT.")
    return rscript
