"""Writes a run's figures for TensorBoard, through that package's own writer."""

from __future__ import annotations

import os
import time
import warnings
from pathlib import Path

import numpy as np

from mlmdp._support import archive, files
from mlmdp_fast.common.arrays import checked_array
from mlmdp_fast.runtime.run_statistics import RunStatistics

# A point covers one episode at first, and later this share of those before it.
_SHARE = 1 / 500


class TensorBoardLog:
    """The horizontal axis is the steps played. Nothing is written before `open`."""

    def __init__(self, folder: files.FilePath, has_regret: bool) -> None:
        try:
            from tensorboard.compat.proto import event_pb2, summary_pb2
            from tensorboard.summary.writer.event_file_writer import EventFileWriter
        except ImportError:
            raise ImportError(
                "a log_dir needs TensorBoard: pip install 'mlmdp-fast[tensorboard]'"
            ) from None
        self._events, self._summary = event_pb2, summary_pb2.Summary
        self._folder, self._has_regret, self._new_writer = Path(folder), has_regret, EventFileWriter
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"{folder} is a file: name a folder for TensorBoard's logs")
        self._logged = np.zeros(5)  # the episodes and the totals at the last point

    def open(self, statistics: RunStatistics) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        files.check_writable(self._folder / "events")
        earlier = sorted(self._folder.glob("events.out.tfevents.*"))
        if earlier and not statistics.done:
            warnings.warn(
                f"{self._folder} holds the logs of another run, in whose place TensorBoard will "
                "show this one: give each run a folder of its own",
                stacklevel=4,
            )
        # TensorBoard reads files in the order of their names, which begin with the second.
        if earlier and earlier[-1].name.startswith(f"events.out.tfevents.{int(time.time()):010}"):
            time.sleep(1.01 - time.time() % 1)
        # An absolute path, which TensorBoard cannot take for the address of a remote store.
        self._writer = self._new_writer(os.path.abspath(self._folder), 1000, 2)
        # This makes it drop what a killed run logged after its last checkpoint.
        start = self._events.SessionLog(status=self._events.SessionLog.START)
        self._write(statistics.steps + 1, session_log=start)
        if not self._logged[0]:
            self._logged = np.r_[statistics.done, statistics.totals]

    def _write(self, steps: int, **content: object) -> None:
        self._writer.add_event(self._events.Event(wall_time=time.time(), step=steps, **content))

    def next_due(self, done: int) -> int:
        logged = int(self._logged[0])
        return max(logged + int(logged * _SHARE), done + 1)

    def update(self, statistics: RunStatistics, stored: int, evaluation: float | None) -> None:
        figures = {} if evaluation is None else {"evaluation/return": evaluation}
        if statistics.done >= self.next_due(int(self._logged[0])) or statistics.finished:
            now = np.r_[statistics.done, statistics.totals]
            episodes, total_reward, _, steps, _ = now - self._logged
            self._logged = now
            figures |= {
                "train/return": total_reward / episodes,
                "train/episode_length": steps / episodes,
                "train/episodes": statistics.done,
                "train/stored": stored,
            } | ({"train/regret": now[2]} if self._has_regret else {})
        if figures:
            values = [self._summary.Value(tag=tag, simple_value=x) for tag, x in figures.items()]
            self._write(statistics.steps, summary=self._summary(value=values))

    def export(self) -> archive.Arrays:
        """All that a checkpoint counts as logged is on disk before it is."""
        self._writer.flush()
        return {"logged": self._logged}

    def restore(self, arrays: archive.Arrays) -> None:
        if "logged" in arrays:
            self._logged = checked_array(arrays, "logged", (5,))

    def close(self) -> None:
        self._writer.close()
