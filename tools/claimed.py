"""Prints the oldest or the newest versions that pyproject.toml claims to work with.

Usage: python tools/claimed.py {oldest,newest} {python,packages}
"""

import json
import subprocess
import sys

from packaging.requirements import Requirement

TOOLS = ["scikit-build-core", "pybind11", "pytest", "pytest-timeout", "pytest-xdist", "hypothesis"]
# No version of these is claimed. pip picks those that suit the rest, such as llvmlite's numba.
COMPANIONS = {"oldest": ["pandas", "mpmath", "numba"], "newest": ["pandas", "mpmath"]}

end, wanted = sys.argv[1:]
command = [sys.executable, "-m", "scikit_build_core.build", "project-table"]
project = json.loads(subprocess.check_output(command))

if wanted == "python":
    versions = [line.split(" :: ")[-1] for line in project["classifiers"] if "Python :: 3." in line]
    print(versions[0 if end == "oldest" else -1])
else:
    extras = project["optional-dependencies"]
    for need in map(Requirement, project["dependencies"] + extras["plot"] + extras["xarray"]):
        (lowest,) = need.specifier
        print(f"{need.name}=={lowest.version}.*" if end == "oldest" else need.name)
    print(*TOOLS, *COMPANIONS[end], sep="\n")
