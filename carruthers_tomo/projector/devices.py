"""What there is to compute on: devices, their free memory, and threads."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch

from ..system.machine import free_bytes
from .jit import use_torch_threads as use_torch_threads

T = TypeVar("T")
CPU = torch.device("cpu")
_LEAST_FREE_BYTES = 100_000_000  # with less, "auto" takes a card to be full
_log = logging.getLogger("carruthers_tomo")


def available_bytes(device: torch.device) -> int:
    """Return the free memory: on a card with the blocks that torch has cached, and on the CPU within its limits."""
    if device.type != "cuda":
        return free_bytes()
    return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


def first_line(error: BaseException) -> str:
    """Return the cause that an error of CUDA's gives, without its pages of advice."""
    return re.split(r"\n|\. ", str(error).strip())[0] or type(error).__name__


def is_device_fault(error: BaseException) -> bool:
    """Return whether a card is to blame for an error: it is full, too old for this torch, or lost."""
    blamed = isinstance(error, RuntimeError) and re.search("CUDA|CUBLAS|cusolver|cusparse|NVIDIA", str(error))
    return isinstance(error, torch.OutOfMemoryError) or bool(blamed)


def _tried(index: int | None, least_free_bytes: int) -> torch.device:
    """Return the card once it has done a sum. torch also lists cards that it has no kernels for."""
    try:
        card = torch.device("cuda", torch.cuda.current_device() if index is None else index)
        ones = torch.ones(2, 2, dtype=torch.float64, device=card)
        float((ones @ ones).sum())
        free = available_bytes(card)
    except Exception as error:  # starting CUDA can raise anything
        raise ValueError(f"cuda{'' if index is None else f':{index}'} cannot be used ({first_line(error)})") from None
    if free < least_free_bytes:
        raise ValueError(f"{card} is full ({free / 1e6:.0f} MB are free)")
    return card


def as_device(device: str | torch.device) -> torch.device:
    """Return the device, once it is known to work. "auto" is the current card if that works, and else the CPU."""
    if device == "auto":
        try:
            return _tried(None, _LEAST_FREE_BYTES) if torch.cuda.is_available() else CPU
        except ValueError as error:
            _log.warning("Using the CPU, since %s", error)
            return CPU
    try:
        found = torch.device(device)
    except (RuntimeError, TypeError):
        found = None
    if found is None or found.type not in ("cpu", "cuda"):
        raise ValueError(f"device must be 'cpu', 'cuda', 'cuda:N' or 'auto', not {device!r}")
    if found.type == "cpu":
        return CPU
    if not 0 <= (found.index or 0) < torch.cuda.device_count():
        raise ValueError(f"device '{device}' is not available: torch finds {torch.cuda.device_count()} CUDA devices")
    return _tried(found.index, 0)


def or_on_cpu(work: Callable[[torch.device], T], device: torch.device, may_fall_back: bool) -> T:
    """Do the work on the device. If that is a card and it fails, the work may start again on the CPU."""
    try:
        return work(device)
    except RuntimeError as error:
        if not (may_fall_back and device.type == "cuda" and is_device_fault(error)):
            raise
        _log.warning("Starting again on the CPU, since %s failed (%s)", device, first_line(error))
    return work(CPU)


def in_halves(work: Callable[[slice], T], count: int) -> Iterator[T]:
    """Do `work` on all of `count` rays, in order. A part that runs out of device memory is halved and tried again.

    So `work` must change nothing that counts until it has all its memory.
    """
    parts = [slice(0, count)]
    while parts:
        part = parts.pop()
        try:
            result = work(part)
        except torch.OutOfMemoryError:
            if (middle := (part.start + part.stop) // 2) == part.start:
                raise
            parts += [slice(middle, part.stop), slice(part.start, middle)]
        else:
            yield result
