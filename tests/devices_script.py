"""Run by `test_devices.py`, in processes that have several CPU devices."""

import fcntl
import socket
import struct
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxvi

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1] == "host" else 4)


def f(x, target, scale):
    return x - scale * target


def solve(targets, scale=2.0, **options):
    axes = None, None, (0, None)
    problem = f, jaxvi.NonNegative(), 1.0, (targets, scale)
    return jaxvi.solve_batch(
        *problem, in_axes=axes, **{"method": jaxvi.Newton(), "tol": 1e-12} | options
    )


def sharded(values, axis_type):
    mesh = jax.make_mesh((4,), ("data",), (axis_type,))
    sharding = NamedSharding(mesh, PartitionSpec("data"))
    return jax.make_array_from_callback(values.shape, sharding, lambda index: values[index])


def check(sols, targets):
    assert_allclose(sols.check().x, 2 * np.maximum(targets, 0), atol=1e-10)


def one_host():
    even, uneven = np.linspace(-1, 1, 8), np.linspace(-1, 1, 10)
    for targets in (even, uneven, even[-1:]):
        check(solve(targets), targets)
    assert len(solve(even).x.sharding.device_set) == 4
    check(jax.jit(lambda t: solve(t, devices=jax.devices(), method=jaxvi.Auto()))(uneven), uneven)
    for axis_type in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
        for run in (solve, jax.jit(solve)):
            sols = run(sharded(even, axis_type))
            check(sols, even)
            assert not sols.x.sharding.is_fully_replicated
    assert solve(even, devices=jax.devices()[2:3]).x.devices() == {jax.devices()[2]}
    gradient = jax.grad(lambda scale: solve(uneven, scale).x.sum())(2.0)
    assert_allclose(gradient, np.maximum(uneven, 0).sum())


def host(rank):
    address = "127.0.0.1:47811"
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate",
        initialization_timeout=60,
    )  # fmt: skip
    even, uneven = np.linspace(-1, 1, 8), np.linspace(-1, 1, 7)
    check(solve(sharded(even, jax.sharding.AxisType.Auto)), even)
    sols = solve(uneven, devices=jax.devices())
    assert len(sols.x.sharding.device_set) == 4
    check(sols, uneven)
    check(solve(uneven + rank), uneven + rank)  # without global inputs, each host is on its own


def two_hosts():
    """Runs in new network and host-name namespaces, where only loopback exists."""
    set_flags, up_and_running = 0x8914, 0x41
    with socket.socket() as handle:
        fcntl.ioctl(handle, set_flags, struct.pack("16sH22x", b"lo", up_and_running))
    socket.sethostname("localhost")
    hosts = [subprocess.Popen([sys.executable, __file__, "host", str(rank)]) for rank in (0, 1)]
    try:
        assert [process.wait(150) for process in hosts] == [0, 0]
    finally:
        for process in hosts:
            process.kill()


if __name__ == "__main__":
    {"one_host": one_host, "two_hosts": two_hosts, "host": host}[sys.argv[1]](
        *map(int, sys.argv[2:])
    )
