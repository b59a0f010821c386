"""Measurements that need a process of their own."""

import inspect
import json
import os
import subprocess
import sys
import textwrap
from collections.abc import Callable
from typing import Any

from bench.pages import ROOT


def in_new_process(function: Callable[..., object], *arguments: object, **environment: str) -> Any:
    """Call a function in a new interpreter. It gets the source alone, so it does its own imports.

    The arguments and the result travel as JSON.
    """
    source = textwrap.dedent(inspect.getsource(function))
    call = f"{function.__name__}(*json.loads(sys.argv[1]))"
    script = f"import json, sys\n{source}\nprint(json.dumps({call}))"
    command = [sys.executable, "-c", script, json.dumps(arguments)]
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=os.environ | environment))
