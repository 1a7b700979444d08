"""The cache's keys, bound and tolerance of damage."""

import subprocess
import sys
import time
import weakref
from dataclasses import replace

import numpy as np
import pytest

from carruthers_tomo.physics import Medium
from carruthers_tomo.system import cache
from carruthers_tomo.system.cache import Cache, content_key


def counted(calls, value, size=1000):
    def compute():
        calls.append(value)
        return {"x": np.full(size, float(value))}

    return compute


def test_a_key_follows_all_of_the_content():
    values = np.arange(6.0)
    inputs = [
        (values,),
        (values.reshape(2, 3),),
        (values.view(int),),
        (np.nextafter(values, 9),),
        ("ab", "c"),
        ("a", "bc"),
        (["a"], "bc"),
        (1,),
        ("1",),
        (Medium(),),
        (replace(Medium(), temperature=1001.0),),
        ({"NFI": values},),
        ({"WFI": values},),
    ]
    assert len({content_key(*each) for each in inputs}) == len(inputs)
    assert content_key(values[::2], Medium()) == content_key(np.array([0.0, 2, 4]), Medium())
    with pytest.raises(TypeError, match="cannot be part of a key"):
        content_key(object())


def test_it_stays_within_its_bound_and_leaves_other_files(tmp_path):
    (own := tmp_path / "notes.npz").write_bytes(bytes(50_000))
    calls = []
    for value in [*range(10), 9, 8, 0]:
        assert Cache(tmp_path, 30_000).get(counted(calls, value), value)["x"][0] == value
        assert sum(path.stat().st_size for path in tmp_path.iterdir() if path != own) <= 30_000
    assert calls == [*range(10), 0]
    assert own.exists()


def test_what_was_read_last_stays_and_other_code_is_served_nothing(tmp_path, monkeypatch):
    calls = []
    for value in (1, 2, 3, 1, 4, 1):
        Cache(tmp_path, 30_000).get(counted(calls, value), value)
        time.sleep(0.02)  # longer than a tick of the files' clock
    assert calls == [1, 2, 3, 4]
    assert len(list(tmp_path.iterdir())) == 3
    monkeypatch.setattr(cache, "_software", lambda: b"a later release")
    Cache(tmp_path, 30_000).get(counted(calls, 1), 1)
    assert calls[4:] == [1]


@pytest.mark.parametrize("damage", ["flip", "truncate", "empty", "delete"])
def test_a_damaged_entry_is_computed_again(tmp_path, damage):
    calls = []
    Cache(tmp_path, 1e6).get(counted(calls, 7), "key")
    (path,) = tmp_path.iterdir()
    good = path.read_bytes()
    path.write_bytes({"flip": good[:4000] + b"\x01" + good[4001:], "truncate": good[:4000]}.get(damage, b""))
    if damage == "delete":
        path.unlink()
        tmp_path.rmdir()
    for _ in range(2):
        assert (Cache(tmp_path, 1e6).get(counted(calls, 7), "key")["x"] == 7).all()
    assert calls == [7, 7]


def test_a_folder_that_cannot_be_written_is_no_error(tmp_path):
    (tmp_path / "file").touch()
    assert Cache(tmp_path / "file/cache", 1e6).get(counted([], 3), "key")["x"][0] == 3


def test_processes_that_want_one_entry_compute_it_once(tmp_path):
    program = """
import sys, time, numpy as np
from pathlib import Path
from carruthers_tomo.system.cache import Cache
def compute():
    print("computed")
    time.sleep(3)
    return {"x": np.arange(5)}
print(Cache(Path(sys.argv[1]), 1e6).get(compute, "key")["x"].sum())
"""
    both = [
        subprocess.Popen([sys.executable, "-c", program, tmp_path], stdout=subprocess.PIPE, text=True) for _ in "ab"
    ]
    assert sorted(process.communicate(timeout=100)[0].split() for process in both) == [["10"], ["computed", "10"]]


def test_entries_that_leave_the_memory_are_read_from_the_disk(tmp_path):
    store = Cache(tmp_path, 1e9)
    first = store.get(lambda: {"a": np.arange(3)}, "key")
    assert store.get(dict, "key") is first
    store.free_memory()
    again = store.get(dict, "key")
    assert again is not first
    assert again["a"].tolist() == [0, 1, 2]


def test_a_held_object_is_built_once_and_loaded_by_others(tmp_path, monkeypatch):
    store, events = Cache(tmp_path, 1e6), []
    monkeypatch.setattr(cache, "give_back_memory", lambda: events.append("given back"))

    def held(store):
        def build():
            events.append("built")
            return [3]

        return store.hold(build, lambda value: {"x": np.array(value)}, lambda arrays: arrays["x"].tolist(), "key")

    assert held(store) is held(store)
    assert events == ["given back", "built", "given back"]
    assert held(Cache(tmp_path, 1e6)) == [3]
    assert events.count("built") == 1


def test_a_held_object_is_freed_before_another_is_built(tmp_path):
    store, alive, seen = Cache(tmp_path), weakref.WeakSet(), []

    class Held:
        def __init__(self, name):
            seen.append((name, len(alive)))
            self.name, self.cycle = name, self
            alive.add(self)

    for name in "aabba":
        assert store.hold(lambda name=name: Held(name), lambda _: {"x": np.ones(1)}, None, name).name == name
    assert seen == [("a", 0), ("b", 0), ("a", 0)]
