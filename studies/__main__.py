"""Run every study. One that fails, or lacks its data, does not stop the others."""

import importlib
import sys
import time
import traceback
from pathlib import Path

FOLDER = Path(__file__).resolve().parent


def main() -> None:
    # Each study is a script of its own, which finds `common` beside it.
    sys.path.insert(0, str(FOLDER))
    study = importlib.import_module("common").Study.from_command_line(__doc__)
    names = sorted({path.stem for path in FOLDER.glob("[a-z]*.py")} - {"common"})
    failed = []
    for name in names:
        print(f"\n== {name}", flush=True)
        start = time.perf_counter()
        try:
            importlib.import_module(name).main(study)
        except Exception:
            traceback.print_exc()
            failed.append(name)
        print(f"Took {time.perf_counter() - start:.0f} s", flush=True)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
