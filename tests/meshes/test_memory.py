"""Meshes that cannot fit in memory. The machine is made to look small, so little is allocated."""

import resource
import tracemalloc

from mpi4py import MPI

import pytest
from dolfinx import mesh as dolfinx_mesh

import lagfem as lf
from lagfem.meshes import ball, disk, interval, memory, polygon, rectangle, support

COMM = MPI.COMM_WORLD
VERSION_1 = ("4:memory:/job/step", "memory/job/memory.limit_in_bytes")
VERSION_2 = ("0::/job/step", "job/memory.max")


@pytest.fixture
def allow(monkeypatch, tmp_path):
    """Put this process in a batch job that may use so many bytes."""

    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")

    def set_limit(size, version=VERSION_2, swap=0):
        write("proc/self/cgroup", f"3:cpu,cpuacct:/\n{version[0]}")
        write("proc/meminfo", f"SwapCached: 7 kB\nSwapTotal: {swap // 1024} kB")
        write("sys/fs/cgroup/job/step/memory.max", "max")
        write(f"sys/fs/cgroup/{version[1]}", size)
        monkeypatch.setattr(memory, "_ROOT", tmp_path)

    return set_limit


@pytest.mark.parallel
@pytest.mark.parametrize(
    "make",
    [
        lambda: interval(0, 1, 200_000),
        lambda: rectangle([0], [1], 5e-6),
        lambda: rectangle((0, 0), (1, 1), 3e-3, structured=True),
        lambda: rectangle((0, 0), (1, 1), 3e-3),
        lambda: disk(1, 6e-3),
        lambda: ball(1, 0.04),
        lambda: polygon([(0, 0), (1, 0), (0, 1)], 2e-3),
        lambda: support(lambda x: 1 - x[0] ** 2 - x[1] ** 2, (-2, -2), (2, 2), 4e-3),
    ],
)
def test_a_shape_is_refused_before_it_is_meshed(allow, make):
    allow(5_000_000)
    with pytest.raises(lf.InputError, match=r"cannot fit in memory.* can have 0\.005 GB"):
        make()


@pytest.mark.parallel
def test_the_refusal_takes_no_memory_itself(allow):
    allow(100_000_000)
    tracemalloc.start()
    try:
        with pytest.raises(lf.InputError, match=r"about 1e\+06 cells cannot fit"):
            interval(0, 1, 1_000_000)
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parallel
@pytest.mark.parametrize("version", [VERSION_1, VERSION_2])
def test_a_flow_refuses_a_mesh_from_elsewhere_and_counts_all_ranks_of_a_machine(allow, version):
    mesh = dolfinx_mesh.create_unit_square(COMM, 10, 10)
    allow(150_000, version)
    with pytest.raises(lf.InputError, match="cannot fit in memory"):
        lf.WassersteinFlow(mesh, 1, lf.Entropy(), lf.Sliding())
    allow(150_000, version, swap=100_000)
    lf.WassersteinFlow(mesh, 1, lf.Entropy(), lf.Sliding())


@pytest.mark.parallel
def test_the_limit_of_one_process_stops_all(monkeypatch):
    if COMM.rank == COMM.size - 1:
        monkeypatch.setattr(resource, "getrlimit", lambda _: (1_000_000, resource.RLIM_INFINITY))
    with pytest.raises(lf.InputError, match=r"can have 0\.001 GB"):
        interval(0, 1, 100_000)


def test_no_machine_has_a_petabyte():
    with pytest.raises(lf.InputError, match="cannot fit in memory"):
        memory.check_making(1e13, 1)
