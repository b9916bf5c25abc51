"""Run benchmarks by name, or all of them. Keep the machine otherwise idle.

    python benchmarks/run.py NAME... | all | NAME --OPTION...

Each file here that has a `main` is a section, and runs in a process of its own. The exit status is 1 if any failed.
"""

import re
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
SECTIONS = sorted(path.stem for path in HERE.glob("*.py") if re.search(r"^def main\(", path.read_text(), re.MULTILINE))


def run(name: str, options: list[str]) -> bool:
    print(f"\n## {name}", flush=True)
    began = time.perf_counter()
    script = f"import sys; sys.path.insert(0, {str(HERE)!r}); import {name}; {name}.main()"
    failed = subprocess.run([sys.executable, "-P", "-c", script, *options]).returncode
    print(f"\n{name} {'failed after' if failed else 'took'} {time.perf_counter() - began:.0f} s", flush=True)
    return not failed


if __name__ == "__main__":
    arguments = sys.argv[1:] or ["solvers"]
    first_option = next((index for index, word in enumerate(arguments) if word.startswith("-")), len(arguments))
    names = SECTIONS if arguments == ["all"] else arguments[:first_option]
    if not names or not set(names) <= set(SECTIONS):
        sys.exit(f"{__doc__}Sections: {', '.join(SECTIONS)}")
    subprocess.run([sys.executable, "-m", "qjax", "info"], check=True)
    passed = [run(name, arguments[first_option:]) for name in names]
    sys.exit(not all(passed))
