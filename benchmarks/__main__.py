"""Every benchmark of docs/reference/performance.md, in turn: `python -m benchmarks FOLDER`."""

import subprocess
import sys
from pathlib import Path


def main(folder: Path) -> None:
    for file in "adult.csv", "adult-domain.json", "hr_attrition.csv":
        if not (folder / file).is_file():
            sys.exit(f"{folder} has no {file}. Name the folder of public tables: DATA=FOLDER")
    for name in (
        "fits",
        "solver",
        "wide",
        "waiting",
        "releases",
        "knowledge",
        "periods",
        "timing",
        "upload",
        "bodies",
        "load",
    ):
        print(f"\n## {name}\n", flush=True)
        arguments = [str(folder)] if name in ("waiting", "releases") else []
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *arguments], check=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
