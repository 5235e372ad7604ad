"""How long the commands take that a new user runs first."""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import real_data, table, timed

PAGE = """
# The command line: speed

Wall time of whole commands, with their reports. The demo is the default
[simulated study](../simulator.md); `make demo` is its first two rows.

{times}

The demo's recovery of the truth:

```text
{recovery}
```
"""


def run() -> str:
    haxby = real_data("haxby2001")
    with tempfile.TemporaryDirectory() as scratch:
        study, out = Path(scratch, "study"), Path(scratch, "results")
        demo = ("boldscout", study, out, "group", "--category-column", "category")
        commands = {
            "Simulate the demo": ("boldscout-simulate", study),
            "Its systems, from raw files": demo,
            "The same again, with nothing to do": demo,
            "Systems of haxby2001": ("boldscout", haxby, f"{out}-haxby", "group"),
            "`boldscout --help`": ("boldscout", "--help"),
        }
        rows = [(name, f"{_time(*words)[0]:.1f} s") for name, words in commands.items()]
        recovery = _time("boldscout-simulate", study, "--score", out)[1].strip()
    return PAGE.format(times=table(["Command", "Time"], rows), recovery=recovery)


def _time(program: str, *words: object) -> tuple[float, str]:
    command = [Path(sys.executable).with_name(program), *map(str, words)]
    return timed(lambda: subprocess.check_output(command, text=True))
