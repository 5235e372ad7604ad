"""What a run shows: a bar for each phase on a terminal, and plain lines in a log file."""

import time

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

_SECONDS_BETWEEN_LOG_LINES = 30


class Terminal:
    def __init__(self) -> None:
        self._console = Console(soft_wrap=True, markup=False, highlight=False, emoji=False)
        self._shown: set[str] = set()
        self._bar: Progress | None = None

    def say(self, text: str, style: str | None = None) -> None:
        encoding = self._console.encoding  # ASCII in some batch jobs
        self._console.print(text.encode(encoding, "backslashreplace").decode(encoding), style=style)

    def notice(self, text: str) -> None:
        if text not in self._shown:
            self._shown.add(text)
            self.say(f"Warning: {text}", "yellow")

    def start_phase(self, title: str, n_steps: int) -> None:
        self._title, self._n_steps, self._n_done = title, n_steps, 0
        self._started = self._last_line = time.monotonic()
        if n_steps and self._console.is_terminal:
            # No refresh thread: workers are forked while the bar is up.
            self._bar = Progress(
                TextColumn(title),
                BarColumn(),
                MofNCompleteColumn(),
                TextColumn("{task.description}", markup=False, style="dim"),
                console=self._console,
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._task = self._bar.add_task("", total=n_steps)
            self._bar.start()
        elif n_steps:
            self.say(f"{title}: {n_steps} steps")

    def step_started(self, name: str) -> None:
        if self._bar:
            self._bar.update(self._task, description=name, refresh=True)

    def step_finished(self) -> None:
        self._n_done += 1
        if self._bar:
            self._bar.update(self._task, completed=self._n_done, refresh=True)
        elif time.monotonic() - self._last_line > _SECONDS_BETWEEN_LOG_LINES:
            self._last_line = time.monotonic()
            self.say(f"{self._title}: {self._n_done} of {self._n_steps} steps")

    def end_phase(self) -> None:
        self.close()
        seconds = time.monotonic() - self._started
        outcome = f"done in {seconds:.0f} s" if self._n_steps else "up to date"
        self.say(f"{self._title}: {outcome}", "green")

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None
