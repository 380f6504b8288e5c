"""The memory guard, on made-up system files and under real limits in processes of their own."""

import math
import mmap
import os
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dalib.core import memory
from dalib.course.environment import ONE_THREAD
from tests.course.toy import ROOT, succeed

V2, V1 = "sys/fs/cgroup/{}/memory.max", "sys/fs/cgroup/memory/{}/memory.limit_in_bytes"
GROUPS, MOUNTS = "proc/self/cgroup", "proc/self/mountinfo"
NO_LIMIT_V1 = 9223372036854771712
GB = 10**9

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="others may not enforce limits")


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Writes the files of a machine of 64 GB, whose processes have no limits of their own."""
    monkeypatch.setattr(memory, "_ROOT", str(tmp_path))
    monkeypatch.setattr(memory, "resource", None)
    sizes = {"SC_PAGE_SIZE": 1000, "SC_PHYS_PAGES": 64 * 10**6}
    monkeypatch.setattr(os, "sysconf", sizes.get, raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


def ask(gigabytes):
    memory.require_memory([(int(gigabytes * GB / 8),)], "ask for less")


CONTAINERS = {
    "v2, no list of groups": {V2.format("."): 2 * GB},
    "v1, no list of groups": {V1.format("."): 2 * GB},
    "v2, own group": {GROUPS: "0::/a/b:c", V2.format("a/b:c"): 2 * GB, V2.format("a"): 9 * GB},
    "v2, parent": {GROUPS: "0::/a/b/c", V2.format("a/b/c"): "max", V2.format("a"): 2 * GB},
    "v2, tighter parent": {GROUPS: "0::/a", V2.format("a"): 9 * GB, V2.format("."): 2 * GB},
    "v1, own group": {
        GROUPS: "5:cpu:/other\n4:blkio,memory:/job 1\n0::/",
        V1.format("job 1"): 2 * GB,
        V1.format("other"): 1000,
        V1.format("."): NO_LIMIT_V1,
    },
    "v1, parent": {GROUPS: "4:memory:/a/b", V1.format("a/b"): NO_LIMIT_V1, V1.format("a"): 2 * GB},
    "v1, the host's path": {GROUPS: "4:memory:/docker/abc", V1.format("."): 2 * GB},
    "v1, nested in a mounted branch": {
        GROUPS: "4:memory:/docker/abc/job",
        MOUNTS: "40 36 0:36 /docker/abc /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory",
        V1.format("job"): 2 * GB,
    },
}


@pytest.mark.parametrize("files", CONTAINERS.values(), ids=CONTAINERS)
def test_a_containers_limit_is_found_and_named(system, files):
    system(files)
    ask(1.7)
    with pytest.raises(MemoryError, match=r"needs 2.00 GB, but the container's .* ask for less"):
        ask(2)


@pytest.mark.parametrize(
    "files",
    [
        {},
        {GROUPS: "0::/a", V2.format("a"): "max", V2.format("sibling"): GB},
        {GROUPS: "4:memory:/", V1.format("."): NO_LIMIT_V1},
        {GROUPS: "nonsense\n\n1:", MOUNTS: "short line", V2.format("."): ""},
    ],
)
def test_otherwise_the_limit_is_the_machines(system, files):
    system(files)
    ask(64)
    with pytest.raises(MemoryError, match=r"the machine's memory leaves room for 64\.00 GB"):
        ask(65)


def test_windows_tells_of_no_limit(system, monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    assert memory.memory_limit() == math.inf


def test_in_a_container_only_the_processs_own_resident_memory_counts_as_used(system):
    pages = GB // mmap.PAGESIZE
    statm = f"{50 * pages} {3 * pages} {2 * pages} 1 0 {40 * pages} 0"
    system({V2.format("."): 3 * GB, "proc/self/statm": statm})
    ask(1.7)
    with pytest.raises(MemoryError, match="container"):
        ask(2)


def test_a_containers_limit_is_read_again_after_a_second(system, monkeypatch):
    monkeypatch.setattr("time.monotonic", lambda: 0.0)
    ask(3)
    system({V2.format("."): 2 * GB})
    ask(3)
    monkeypatch.setattr("time.monotonic", lambda: 1.0)
    with pytest.raises(MemoryError, match="container"):
        ask(3)


@given(st.integers(1, 10**13), st.integers(0, 10**13))
def test_some_room_is_always_kept_back_and_some_always_given(free, more):
    assert 0 < memory._usable(free) < free
    assert memory._usable(free) <= memory._usable(free + more)


LIMITED = """
import resource
import numpy as np
import dalib as da

def limit(name, size):
    kind = getattr(resource, name)
    resource.setrlimit(kind, (int(size), resource.getrlimit(kind)[1]))

def used(field):
    (line,) = (line for line in open("/proc/self/status") if line.startswith(field))
    return 1024 * int(line.split()[1])

def walk(n=1):
    return da.StateSpaceModel(1, 1, Q=1, R=1, prior=da.Gaussian(np.zeros(n), 1))

def refusal(call, *arguments):
    try:
        call(*arguments)
    except MemoryError as error:
        assert "leaves room for" in str(error), error
        return str(error)
"""


def limited(code):
    return succeed(sys.executable, "-c", LIMITED + code, cwd=ROOT, env=os.environ | ONE_THREAD)


@linux_only
@pytest.mark.parametrize(("name", "field"), [("RLIMIT_AS", "VmSize"), ("RLIMIT_DATA", "VmData")])
def test_a_limit_set_later_is_seen_less_what_is_in_use(name, field):
    printed = limited(f"""
da.simulate(walk(), 3)
limit("{name}", used("{field}") + 1e9)
print(refusal(da.simulate, walk(), 200_000_000))
print(refusal(da.simulate, walk(100_000), 200))
held = np.empty(90_000_000)
print(refusal(da.simulate, walk(100_000), 200))
""")
    huge, fitting, crowded_out = printed.splitlines()
    assert "needs 3.20 GB" in huge and name in huge and "simulate fewer steps" in huge
    assert fitting == "None"
    assert "needs 0.32 GB" in crowded_out and name in crowded_out


# Each call, and a size at which its arrays alone take about 400 MB.
CALLS = {
    "simulate": ("da.simulate(walk(50_000), size)", 500),
    "kalman_filter": ("da.kalman_filter(walk(), np.zeros(size))", 4_500_000),
    "nudging": ("da.nudging(walk(1000), np.zeros((size, 1000)), gain=0.5)", 16_000),
    "extended": ("da.extended_kalman_filter(walk(100), np.zeros((size, 100)))", 1200),
    "particle_filter": ("da.particle_filter(walk(), [0, 0], particles=size, rng=0)", 4_000_000),
    "ensemble": (
        "da.ensemble_kalman_filter(walk(20_000), np.zeros((size, 20_000)), members=3, rng=0)",
        400,
    ),
}


@linux_only
@pytest.mark.slow
@pytest.mark.parametrize(("call", "size"), CALLS.values(), ids=CALLS)
def test_the_largest_request_that_is_not_refused_runs(call, size):
    printed = limited(f"""
limit("RLIMIT_AS", used("VmSize") + 400e6)
size = {size} * 11 // 10
while refusal(lambda: {call}):
    size = size * 99 // 100
print(size)
""")
    assert size / 3 < int(printed) < size
