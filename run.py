"""Run diffmc's tests or an experiment, in an environment that this script makes for itself.

    python3 run.py test [pytest arguments]
    python3 run.py lint
    python3 run.py docs                  builds the manual into site/
    python3 run.py NAME [arguments]      for experiments/NAME.py

It needs only Python 3.11 or later and access to PyPI. The environment is kept in the checkout,
one for each Python version, and is brought up to date when pyproject.toml changes.
"""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent


def run(*command):
    status = subprocess.run([str(part) for part in command], cwd=ROOT).returncode
    if status:
        sys.exit(status)


def environment(extra):
    """The Python of an environment that holds diffmc's dependencies and those of ``extra``."""
    folder = ROOT / ".venv-{}.{}".format(*sys.version_info)
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    stamp, wanted = folder / f"installed-{extra}", (ROOT / "pyproject.toml").read_bytes()
    if not (python.exists() and stamp.exists() and stamp.read_bytes() == wanted):
        print(f"Installing diffmc into {folder.name}", flush=True)
        run(sys.executable, "-m", "venv", folder)
        run(python, "-m", "pip", "install", "--quiet", "--editable", f".[{extra}]")
        stamp.write_bytes(wanted)
    return python


def main():
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"diffmc needs Python 3.11 or later; this is {sys.version.split()[0]}")
    scripts = (ROOT / "experiments").glob("*.py")
    experiments = sorted(path.stem for path in scripts if b"__main__" in path.read_bytes())
    job, *arguments = sys.argv[1:] or [""]
    if job == "test":
        run(environment("test"), "-m", "pytest", "-n", "2", "--dist", "worksteal", *arguments)
    elif job == "lint":
        python = environment("lint")
        run(python, "-m", "ruff", "check", ".")
        run(python, "-m", "ruff", "format", "--check", ".")
        run(python, "-m", "mypy")
    elif job == "docs":
        run(environment("docs"), "-m", "mkdocs", *(arguments or ["build", "--strict"]))
    elif job in experiments:
        run(environment("experiments"), "-m", f"experiments.{job}", *arguments)
    else:
        sys.exit(f"{__doc__}\nExperiments: {', '.join(experiments)}")


if __name__ == "__main__":
    main()
