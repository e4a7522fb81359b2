"""Execute the notebooks. With --save, store their outputs."""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def run(path: Path) -> str:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, kernel_name="python3", record_timing=False).execute()
    if "--save" in sys.argv:
        nbformat.write(notebook, path)
    return f"ran {path.name}"


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        print(*pool.map(run, sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))), sep="\n")
