"""Remake `store.zip`. Every release must read the committed file, so do not replace it lightly."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        command = ["run", HERE / "study.toml", "--out", "store.zarr", "--no-figures"]
        subprocess.run([sys.executable, "-m", "nmefld_xr.cli", *command], cwd=folder, check=True)
        shutil.make_archive(str(HERE / "store"), "zip", Path(folder) / "store.zarr")
