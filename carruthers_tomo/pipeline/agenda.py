"""A run's hold on its folder, with the one plan that it keeps up to date."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ..retrieval.anchored import block_of
from .index import Index
from .job import Job
from .plan import Plan, WindowItem, judge_window, plan_files, plan_windows, settled


class Agenda:
    def __init__(self, job: Job) -> None:
        self.job, self.index = job, Index(job)
        files, self._arriving = settled(job, self.index)
        self.plan = Plan(files, plan_windows(job, files, self.index))

    def after_binning(self) -> None:
        if any(file.runnable for file in self.plan.files):
            files = plan_files(self.job, self._arriving, self.index)
            self.plan = Plan(files, plan_windows(self.job, files, self.index))

    def after_retrieving(self) -> None:
        windows = [judge_window(self.job, w, self.index) if w.runnable else w for w in self.plan.windows]
        self.plan = Plan(self.plan.files, windows)

    def due_windows(self, parallel: bool) -> list[WindowItem]:
        """In parallel, the first window of each anchor goes a block early, so that the others need not wait for it."""
        due = [window for window in self.plan.windows if window.runnable]
        blocks: dict[object, list[WindowItem]] = {}
        for window in due:
            span = block_of(window.start, window.end) if parallel else None
            blocks.setdefault(None if span is None else span[0], []).append(window)
        groups = list(blocks.values())
        order = [group[0] for group in groups[:1]]
        for k, group in enumerate(groups):
            order += [later[0] for later in groups[k + 1 : k + 2]] + group[1:]
        return order


_held: ContextVar[Agenda | None] = ContextVar("agenda", default=None)


@contextmanager
def agenda_of(job: Job, retry_failed: bool = False) -> Iterator[Agenda]:
    """Lock the folder and plan. A flow that is started within the block takes the same agenda."""
    if (agenda := _held.get()) and agenda.job == job:
        yield agenda
        return
    with job.locked():
        if retry_failed:
            shutil.rmtree(job.state / "failures", ignore_errors=True)
        token = _held.set(agenda := Agenda(job))
        try:
            job.save()
            yield agenda
        finally:
            _held.reset(token)
            agenda.index.save()
