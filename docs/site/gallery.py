"""Run the examples into build/gallery, and make a page of each. An unchanged one is not rerun."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "build" / "gallery"
EXAMPLES = sorted(
    (path for path in (ROOT / "examples").iterdir() if path.suffix in (".py", ".toml")),
    key=lambda path: (path.stem != "quickstart", path.name),
)
#: The examples that read other people's data, with their folders under NMEFLD_PUBLIC_DATA.
NEEDS_DATA = {"h_on_cu111.py": "h-on-cu111", "h_on_cu111_rates.py": "h-on-cu111"}
#: Studies that name files for the user to supply.
TEMPLATES = {"from_files.toml"}


def slug(example):
    return example.name.replace(".", "-")


def command(example):
    """How a user runs it, or None if its data are not there."""
    if example.name in TEMPLATES:
        return None
    if example.suffix == ".toml":
        return [sys.executable, "-m", "nmefld_xr.cli", "run", example]
    if example.name not in NEEDS_DATA:
        return [sys.executable, example]
    data = os.environ.get("NMEFLD_PUBLIC_DATA")
    return data and [sys.executable, example, Path(data, NEEDS_DATA[example.name]).resolve()]


def run(example):
    folder, source = BUILD / slug(example), example.read_bytes()
    ran = folder / "source"
    if not command(example) or (ran.exists() and ran.read_bytes() == source):
        return
    print(f"Running {example.name}", flush=True)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    (folder / "output.txt").write_bytes(
        subprocess.check_output(command(example), cwd=folder, env=environment)
    )
    for store in folder.glob("*.zarr"):
        shutil.rmtree(store)
    ran.write_bytes(source)


def summary(example):
    text = example.read_text("utf-8")
    first = ast.get_docstring(ast.parse(text)) if example.suffix == ".py" else text
    return first.partition("\n")[0].lstrip("# ")


def pages():
    """The content of every file of the gallery, by its path in the site."""
    files, index = {}, ["# Gallery", "`nmefld examples` copies these scripts and studies."]
    for example in EXAMPLES:
        name = slug(example)
        page = [f"# {example.name}", summary(example)]
        index += [f"## [{example.name}]({name}.md)", summary(example)]
        figures = sorted((BUILD / name).rglob("*.png"), key=lambda path: path.stat().st_mtime_ns)
        for figure in figures:
            files[f"gallery/{name}/{figure.name}"] = figure.read_bytes()
            page.append(f"![{figure.stem}]({name}/{figure.name})")
        index += page[2:3]
        if (output := BUILD / name / "output.txt").exists() and output.stat().st_size:
            page += ["## Output", f"```text\n{output.read_text('utf-8').strip()}\n```"]
        language = "python" if example.suffix == ".py" else "toml"
        page += ["## Source", f"```{language}\n{example.read_text('utf-8')}```"]
        files[f"gallery/{name}.md"] = "\n\n".join(page)
    return files | {"gallery/index.md": "\n\n".join(index)}


if __name__ == "__main__":
    for each in EXAMPLES:
        run(each)
