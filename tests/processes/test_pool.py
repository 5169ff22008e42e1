import os
import signal
import time
from contextlib import closing
from pathlib import Path

import pytest

from app.system.processes.pool import Child, Closed, Died, Pool, TimedOut
from tests.trust.traps import until

pytestmark = pytest.mark.slow
CAP = 256 << 20


def start(**limits):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    return Child("tests.processes.evaluator", environment, **limits)


def ask(child, expression, chunks=(), seconds=60):
    child.send(expression, chunks)
    return child.receive(seconds)


@pytest.mark.parametrize("is_silent", [False, True])
def test_what_a_child_prints_is_never_a_reply(capfd, is_silent):
    with closing(start(is_silent=is_silent)) as child:
        assert ask(child, "print('noise', flush=True) or data", [b"a", b"", b"b"]) == b"ab"
    assert capfd.readouterr().err == ("" if is_silent else "noise\n")


@pytest.mark.parametrize("memory_bytes", [0, CAP])
def test_a_child_leaves_no_core_file_and_signals_to_its_parent(memory_bytes):
    with closing(start(memory_bytes=memory_bytes, niceness=1)) as child:
        assert ask(child, "resource.getrlimit(resource.RLIMIT_CORE)") == (0, 0)
        os.kill(ask(child, "os.getpid()"), signal.SIGTERM)
        assert ask(child, "os.nice(0)") == min(os.nice(0) + 1, 19)


def test_data_past_the_cap_ends_the_child():
    with closing(start(memory_bytes=CAP)) as child, pytest.raises(Died):
        ask(child, "len(data)", [bytes(1 << 20)] * 300)


def test_a_busy_child_ends_with_its_parent():
    with closing(start()) as child:
        child.send("time.sleep(600)")
        child._input.close()  # as the kernel does when the parent is killed
        with pytest.raises(Died):
            child.receive(60)


def test_a_pool_keeps_only_sound_children_and_only_so_many():
    with closing(Pool(lambda: start(memory_bytes=CAP), 3600, max_idle=1)) as pool:
        with pool.borrow() as surplus, pool.borrow() as kept:
            pass
        with pytest.raises(TimedOut), pool.borrow() as late:
            ask(late, "time.sleep(600)", seconds=0.01)
        assert late is kept
        with pool.borrow() as worn:
            ask(worn, f"setattr(os, 'hoard', bytes({CAP // 2}))")
        with pool.borrow() as fresh:
            assert ask(fresh, "hasattr(os, 'hoard')") is False
    assert not any(child.is_alive for child in (surplus, late, worn, fresh))
    with pytest.raises(Closed), pool.borrow():
        pass


def test_only_children_that_have_long_been_idle_are_ended():
    with closing(Pool(start, 3600)) as pool, pool.borrow() as busy:
        with pool.borrow() as recent:
            with pool.borrow() as old:
                assert [ask(child, "1") for child in (busy, recent, old)] == [1, 1, 1]
            between = time.monotonic()
        pool.retire(between)
        assert [child.is_alive for child in (busy, recent, old)] == [True, True, False]


def test_an_idle_pool_empties_by_itself_and_starts_a_child_again_on_demand():
    with closing(Pool(start, 0.05)) as pool:
        with pool.borrow() as first:
            ask(first, "1")
        until(lambda: not first.is_alive, "the end of the child")
        assert not pool._idle
        with pool.borrow() as second:
            assert ask(second, "2") == 2


def test_there_is_one_spare_which_is_ready_before_the_used_child_goes():
    started = []

    def start_and_greet():
        assert all(child.is_alive for child in started[-1:])
        started.append(start())
        started[-1].send("'warm'")
        return started[-1]

    with closing(Pool(start_and_greet, 3600)) as pool:
        pool.keep_spare()
        pool.retire(time.monotonic())
        with pool.borrow() as used:
            assert [used] == started and used.receive(60) == "warm"
        for _ in range(2):
            pool.retire(time.monotonic())
        assert [child.is_alive for child in started] == [False, True]
        with pool.borrow() as spare:
            assert spare.is_new and spare.receive(0) == "warm"
            pool.retire(time.monotonic())  # during a long job
            assert pool._idle == started[2:] != []
