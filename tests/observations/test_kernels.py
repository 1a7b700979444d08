"""Which kernels load, and in what order."""

import gzip
from pathlib import Path

import numpy as np
import pytest
import spiceypy
from conftest import START
from hypothesis import given
from hypothesis import strategies as st

from carruthers_tomo.converters.utc import DAY
from carruthers_tomo.errors import InputError
from carruthers_tomo.observations import Ephemeris, find_l1c
from carruthers_tomo.observations.metakernel import _variables
from carruthers_tomo.observations.spice import write_spk


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lay_out(files):
    """A number is an SPK that holds the spacecraft so many km along X. A tuple is a link. A text is a data block."""
    for name, content in files.items():
        (path := Path(name)).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, int):
            write_spk(path, -171, START + DAY * np.array([-1, 1]), np.array([[content, 0, 0, 0, 0, 0.0]] * 2))
        elif isinstance(content, tuple):
            path.symlink_to(Path(content[0]).absolute())
        else:
            path.write_bytes(content if isinstance(content, bytes) else f"KPL/MK\n\\begindata\n{content}\n".encode())


def x_km(source="k"):
    with Ephemeris(source) as ephemeris:
        return round(ephemeris.spacecraft_km(np.array([START]))[0, 0])


BOTH = {"k/spk/a.bsp": 1, "k/spk/b.bsp": 2}
A, B = (f"KERNELS_TO_LOAD = '../spk/{name}.bsp'" for name in "ab")
LAYOUTS = {
    "the meta-kernel's order": (BOTH | {"k/m.tm": "KERNELS_TO_LOAD=('spk/b.bsp',\n'spk/a.bsp')"}, 1),
    "what it leaves out": (BOTH | {"k/spk/c.bsp": b"<html>", "k/mk/m.txt": A}, 1),
    "the newest version": (BOTH | {"k/mk/m_v10.tm": A, "k/mk/m_v9.tm": B, "k/old/m_v01.tm": "'broken"}, 1),
    "a copy under another name": (BOTH | {"k/mk/m_v2_20260101.tm": A, "k/mk/m_v1_20260301.tm": B, "k/mk/m.tm": A}, 1),
    "no parentheses, and +=": (BOTH | {"k/m.tm": "KERNELS_TO_LOAD='spk/b.bsp' 'spk/a.bsp'\nX+=@2026-1-1,3"}, 1),
    "a later block": (BOTH | {"k/mk/m.tm": f"{B}\n\\begintext\n{B}\n \\begindata\n{A.replace(' = ', '+=')}"}, 1),
    "its own folder first": ({"k/a.bsp": 1, "a.bsp": 2, "k/m.tm": "KERNELS_TO_LOAD = 'a.bsp'"}, 1),
    "then the working one": (
        BOTH | {"k/mk/m.tm": "PATH_VALUES='k/+' 'spk'\nPATH_SYMBOLS='S'\n" + A[:19] + "$S/a.bsp'"},
        1,
    ),
    "hidden folders": ({"k/a.bsp": 1, "k/.snapshot/z.bsp": 2, "k/.git/m.tm": B, "k/._z.bsp": b"x"}, 1),
    "linked folders, in a ring": ({"k/a.bsp": 1, "disk/z.bsp": 2, "k/spk": ("disk",), "disk/back": ("k",)}, 2),
    "numbers in names": ({"k/a_v9.bsp": 1, "k/a_v10.bsp": 2}, 2),
    "a converted transfer file": ({"k/a.bsp": 1, "k/a.xsp": b"DAFETF NAIF DAF ENCODED TRANSFER FILE"}, 1),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_folder_gives_the_right_orbit(layout):
    files, expected = LAYOUTS[layout]
    lay_out(files)
    assert x_km() == expected


FAULTS = [
    ({"k/mk/m_2025.tm": A, "k/mk/m_2026.tm": B}, "several meta-kernels.*m_2025.tm, mk/m_2026.tm"),
    ({"k/mk/m_v1.tm": A, "k/mk/m.tm": B}, "several meta-kernels"),
    ({"k/mk/m.tm": f"{A},\n'../spk/b.bsp'"}, "m.tm, line 4: .*needs parentheses"),
    ({"k/mk/m.tm": "KERNELS_TO_LOAD = ('../spk/a.bsp'"}, "m.tm, line 3: .*does not end"),
    ({"k/mk/m.tm": "KERNELS_TO_LOAD = ('../spk/a.bsp' '../spk/b.bsp)"}, "m.tm, line 3: a stray '"),
    ({"k/mk/m.tm": "KERNELS_TO_LOAD = ('../spk/a.bsp' \"b.bsp\")"}, "m.tm, line 3: .*single, straight quotes"),
    ({"k/mk/m.tm": "KERNELS_TO_LOAD = '../.n'", "k/.n": A}, r"\.n: a meta-kernel"),
    ({"k/z.bsp": b"\n<!DOCTYPE html>"}, "z.bsp: a web page"),
    ({"k/z.tls": b"404 Not Found"}, "z.tls: not a SPICE kernel"),
    ({"k/z.bsp": b"version https://git-lfs"}, "z.bsp: not a binary SPK"),
    ({"k/z.bsp": b"DAF/CK  " + bytes(2000)}, "z.bsp: not a binary SPK"),
    ({"k/z.bsp": b"DAFETF NAIF DAF ENCODED TRANSFER FILE"}, "z.bsp: .*transfer format"),
    ({"k/z.xsp": b"DAFETF NAIF DAF ENCODED TRANSFER FILE"}, "z.xsp: .*tobin"),
    ({"k/z.bsp.gz": gzip.compress(b"DAF/SPK")}, "z.bsp.gz: .*unpack"),
    ({"k/mk/m.tm": "KERNELS_TO_LOAD = 'z'", "k/mk/z": b""}, "z: not a SPICE kernel"),
    ({"k/later": ("unmounted",)}, "later: a link to .*unmounted"),
]


@pytest.mark.parametrize(("files", "message"), FAULTS)
def test_a_doubtful_folder_is_refused_by_name(files, message):
    lay_out(BOTH | files)
    with pytest.raises(InputError, match=message):
        x_km()


def test_a_cut_spk_is_named_although_an_earlier_one_covers_the_time():
    lay_out(BOTH)
    whole = Path("k/spk/b.bsp").read_bytes()
    Path("k/spk/b.bsp").write_bytes(whole[:3080])
    with pytest.raises(InputError, match="b.bsp: cut short"):
        x_km()


def test_l1c_archives_follow_links_and_refuse_dangling_ones():
    name = "CARRUTHERS_GCI-NFI_L1C_2026031{}_v1.3.nc"
    lay_out({f"disk/{name.format(1)}": b"", "l1c/march": ("disk",), f"l1c/.trash/{name.format(2)}": b""})
    assert [found.path.name for found in find_l1c(["l1c"])] == [name.format(1)]
    for link in ("l1c/april", f"l1c/{name.format(3)}"):
        lay_out({link: ("gone",)})
        with pytest.raises(InputError, match=f"{link}: a link to"):
            find_l1c(["l1c"])
        Path(link).unlink()


_STRINGS = (
    st.text("ab/'(),=+ $", min_size=1, max_size=8)
    .filter(str.strip)
    .map(lambda s: f"'{s.replace(chr(39), 2 * chr(39))}'")
)


@st.composite
def _assignments(draw):
    name, sign, in_parentheses = (
        draw(st.sampled_from("AB")),
        draw(st.sampled_from(["=", " = ", "+=", " += "])),
        draw(st.booleans()),
    )
    gap = draw(st.sampled_from([" ", ",", " , ", "\t", *["\n", ",\n\n"] * in_parentheses]))
    values = gap.join(draw(st.lists(_STRINGS, min_size=1, max_size=3)))
    aside = draw(st.sampled_from(["", "\\begintext\nA = 'a comment'\n  \\begindata  \n"]))
    return f"{name}{sign}{f'( {values} )' if in_parentheses else values}\n{aside}"


def test_assignments_are_read_as_spice_reads_them():
    @given(st.lists(_assignments(), min_size=1, max_size=4))
    def agree(lines):
        lay_out({"m.tm": "".join(lines)})
        spiceypy.ldpool("m.tm")
        try:
            assert _variables(Path("m.tm")) == {name: spiceypy.gcpool(name, 0, 20) for name in {a[0] for a in lines}}
        finally:
            spiceypy.clpool()

    agree()
