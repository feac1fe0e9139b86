"""The progress bar."""

from rich import progress
from rich.console import Console


class ProgressBar:
    def __init__(self, action: str) -> None:
        self._display = progress.Progress(
            progress.TextColumn("{task.description}"),
            progress.BarColumn(bar_width=None),
            progress.TaskProgressColumn(),
            progress.DownloadColumn(),
            progress.TransferSpeedColumn(),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
            refresh_per_second=5,
        )
        self._task = self._display.add_task(action, total=None)
        self._display.start()

    def update(self, done: int, total: int) -> None:
        self._display.update(self._task, completed=done, total=max(done, total) if total else None)

    def print(self, text: str) -> None:
        """Above the bar, exactly as it is."""
        self._display.console.out(text, highlight=False)

    def close(self) -> None:
        self._display.stop()
