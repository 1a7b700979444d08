"""Lists the kernels that a meta-kernel, a folder or one file stands for, and checks that each is what it claims."""

from __future__ import annotations

import re
import struct
from contextlib import suppress
from pathlib import Path

from ..converters.text import read_text
from ..errors import InputError
from .folders import check_exists, files_in
from .metakernel import read_meta_kernel

_SPK = (".bsp", ".spk")
_BINARY = {".bsp": "SPK", ".spk": "SPK", ".bpc": "PCK", ".bc": "CK"}
_LOADED = {*_SPK, ".tf", ".tls", ".tpc", ".bpc"}  # from a folder that has no meta-kernel
_META = (".tm", ".mk")
_UNCONVERTED = re.compile(r"(.*)\.(xsp|(bsp|spk)\.(gz|bz2|xz|z|zip))", re.IGNORECASE)
_VERSION = re.compile(r"(?<![a-z])v(\d+(?:[._]\d+)*)")


def list_kernels(source: Path) -> list[Path]:
    """Return kernel files in loading order; a later one takes precedence."""
    check_exists(source)
    if source.is_dir():
        kernels = _from_folder(source)
    elif source.suffix.lower() in _BINARY or _head(source).startswith((b"DAF", b"NAIF/DAF")):
        kernels = [source]
    else:
        kernels = read_meta_kernel(source)
    for kernel in kernels:
        if problem := _problem(kernel):
            raise InputError(f"{kernel}: {problem}")
    return kernels


def _head(path: Path) -> bytes:
    """Return a file's first bytes, which tell its kind."""
    try:
        with path.open("rb") as file:
            return file.read(1024)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _by_name(path: Path) -> tuple[list[str | int], Path]:
    """Return a key to sort by. Numbers count by their values, so that v10 follows v9."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", path.name))], path


def _is_meta(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix in _META or (suffix in (".txt", ".ker", ".furnsh") and b"KPL/MK" in _head(path)[:12])


def _from_folder(folder: Path) -> list[Path]:
    """Return the kernels to load from a folder: its meta-kernel's, or else all."""
    files = sorted({path.resolve(): path for path in files_in(folder)}.values(), key=_by_name)
    if metas := list(filter(_is_meta, files)):
        return _from_newest(folder, metas)
    stems = {path.stem.lower() for path in files if path.suffix.lower() in _SPK}
    for path in files:
        if (match := _UNCONVERTED.fullmatch(path.name)) and match[1].lower() not in stems:
            how = "convert it with NAIF's tobin" if path.suffix.lower() == ".xsp" else "unpack it"
            raise InputError(f"{path}: an SPK that SPICE cannot load as it is; {how}, or move it away")
    if not (kernels := [path for path in files if path.suffix.lower() in _LOADED]):
        raise InputError(f"{folder}: no SPICE kernels in this folder")
    return kernels


def _from_newest(folder: Path, metas: list[Path]) -> list[Path]:
    """Load the newest meta-kernel: of names that differ only in a version such as v02, the highest.

    Any others must list the same files.
    """
    families: dict[str, dict[tuple[int, ...], list[Path]]] = {}
    for path in metas:
        name = path.stem.lower()
        version = tuple(int(digits) for digits in re.findall(r"\d+", " ".join(_VERSION.findall(name))))
        families.setdefault(_VERSION.sub("\0", name), {}).setdefault(version, []).append(path)
    newest = [path for versions in families.values() for path in versions[max(versions)]]
    if len(newest) == 1:
        return read_meta_kernel(newest[0])
    with suppress(InputError):
        lists = list(map(read_meta_kernel, newest))
        if len({tuple(path.resolve() for path in each) for each in lists}) == 1:
            return lists[0]
    names = ", ".join(str(path.relative_to(folder)) for path in newest)
    raise InputError(f"{folder}: has several meta-kernels, none evidently the newest ({names}); give the one to use")


def _problem(path: Path) -> str:
    """Return what is wrong with a kernel.

    SPICE would load most such files without a word, as text kernels that hold nothing.
    """
    head, kind = _head(path), _BINARY.get(path.suffix.lower())
    if head.startswith((b"DAFETF", b"DASETF")):
        return "a kernel in transfer format; convert it with NAIF's tobin"
    if re.match(rb"\s*<", head):
        return "a web page and not a kernel; download it again"
    if kind and not head.startswith((f"DAF/{kind}".encode(), b"NAIF/DAF")):
        return f"not a binary {kind}"
    if head.startswith((b"DAF/", b"NAIF/DAF")):
        return "cut short; download it again" if _is_cut_short(head, path.stat().st_size) else ""
    if head.startswith((b"DAS/", b"NAIF/DAS")):
        return ""
    _, *blocks = re.split(r"(?m)^\s*\\begindata\s*$", read_text(path))
    if any(re.search(r"(?m)^\s*KERNELS_TO_LOAD\s*\+?=", block.partition("\\begintext")[0]) for block in blocks):
        return "a meta-kernel, which SPICE does not allow among the kernels to load"
    return "" if blocks or head.startswith(b"KPL/") else "not a SPICE kernel: it has no \\begindata line"


def _is_cut_short(head: bytes, size: int) -> bool:
    """Return whether a binary kernel ends early.

    A DAF's first record gives its first free address, in words of 8 bytes, and then its byte order.
    """
    if len(head) < 1024:
        return True
    order = {b"LTL-IEEE": "<", b"BIG-IEEE": ">"}.get(head[88:96])
    return order is not None and size < 8 * (struct.unpack(f"{order}i", head[84:88])[0] - 1)
