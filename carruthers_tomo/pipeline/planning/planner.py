"""A run's hold on its folder, with the one plan that it keeps up to date."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

from ...system.progress import log
from ..items import WindowItem
from ..job import Job
from ..store.index import Index
from ..store.inventory import Inventory
from ..store.replaced import new_replaced_folder, retire
from .inputs import settled
from .plan import Plan
from .windows import judge_window, plan_windows


class Planner:
    """Keeps a run's plan up to date as its work is done."""

    def __init__(self, job: Job, accept_loss: bool = False) -> None:
        """Make the plan. Only `accept_loss` writes anything, so without it the folder need not be locked."""
        self.job, self.index, self._accept_loss = job, Index(job), accept_loss
        self.replaced_folder, self.has_retrieved = new_replaced_folder(job), False
        self.replan()

    def replan(self) -> None:
        """Look at the inputs and the folder again."""
        files = settled(self.job, self.index)
        windows, inventory = plan_windows(self.job, files, self.index), Inventory(self.job, self.index, files)
        if self._accept_loss:
            inventory.accept(windows)
        self.plan = Plan(files, *inventory.guard(windows))

    @property
    def inventory(self) -> Inventory:
        return Inventory(self.job, self.index, self.plan.files)

    def make_room(self) -> None:
        """Move outdated products away, before the windows are retrieved."""
        plan = self.plan
        (inventory := self.inventory).remember(plan.windows)
        for damage in inventory.damaged:
            log.warning("%s. If its window is made again, it is kept in %s", damage, self.job.replaced)
        if plan.outdated or any(window.runnable for window in plan.windows):
            (self.job.home / "report.html").unlink(missing_ok=True)
        if plan.outdated:
            log.warning("Moving %d products of other settings to %s", len(plan.outdated), self.replaced_folder)
        for product in plan.outdated:
            retire(product, self.replaced_folder)
        self.plan = Plan(plan.files, [replace(window, replaced_folder=self.replaced_folder) for window in plan.windows])

    def after_retrieving(self) -> None:
        """Judge again the windows that were due."""
        windows = [judge_window(self.job, w, self.index) if w.runnable else w for w in self.plan.windows]
        pairs = zip(self.plan.windows, windows, strict=True)
        self.has_retrieved = any(before.runnable and after.state == "done" for before, after in pairs)
        self.plan = Plan(self.plan.files, windows)

    def due_windows(self, parallel: bool = False) -> list[WindowItem]:
        """Return the windows to retrieve. In `parallel` too they go in time order, as a worker holds one anchor."""
        return [window for window in self.plan.windows if window.runnable]


_held: ContextVar[Planner | None] = ContextVar("planner", default=None)


@contextmanager
def planner_of(job: Job, retry_failed: bool = False, accept_loss: bool = False) -> Iterator[Planner]:
    """Lock the folder and plan. A flow that is started within the block takes the same planner."""
    if (planner := _held.get()) and planner.job == job:
        yield planner
        return
    with job.locked():
        if retry_failed:
            shutil.rmtree(job.state / "failures", ignore_errors=True)
        token = _held.set(planner := Planner(job, accept_loss))
        try:
            job.save()
            yield planner
        finally:
            _held.reset(token)
            planner.index.save()
