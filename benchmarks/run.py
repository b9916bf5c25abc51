"""Run benchmarks by name, or with no name the comparison of solvers. Keep the machine otherwise idle.

python benchmarks/run.py [solvers] [gradients] [scaling] [startup] [optimizer] [memory] [all]
"""

import importlib
import subprocess
import sys
from pathlib import Path

from qjax.analysis import describe_machine

HERE = ("solvers", "gradients", "scaling", "startup")
SCRIPTS = ("optimizer", "memory")

if __name__ == "__main__":
    names = [*HERE, *SCRIPTS] if "all" in sys.argv else sys.argv[1:] or ["solvers"]
    if not set(names) <= {*HERE, *SCRIPTS}:
        sys.exit(__doc__)
    print("; ".join(f"{key} {value}" for key, value in describe_machine().items()), flush=True)
    for name in names:
        if name in HERE:
            importlib.import_module(name).main()
        else:
            print(flush=True)
            subprocess.run([sys.executable, str(Path(__file__).with_name(f"{name}.py"))], check=True)
