"""What `torch.compile` must be told. Its front end takes a second to load, so this is imported only while it runs."""

from __future__ import annotations

from collections.abc import Callable

import torch

from ._linear import project

project = torch.compiler.allow_in_graph(project)


@torch.compiler.disable
def eagerly(work: Callable[[], None]) -> None:
    work()
