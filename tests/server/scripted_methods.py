"""Plugins that compute nothing, but behave as a test needs. They are loaded like any third party's."""

import ctypes
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from stratci_sdk import Bounds, Combiner, Guarantee, Interval, Method, MissingPolicy, Notice, Option, Work, hookimpl

BULKY_STEPS = 15


class Traced(Method):
    options = (Option("trace", str, None, "A file in which to record the start and the stop."),)

    @contextmanager
    def tracing(self, problem):
        with Path(problem.options["trace"]).open("a", buffering=1) as trace:
            trace.write("started\n")
            try:
                yield
            finally:
                trace.write("stopped\n")


class Endless(Traced):
    """Spends no effort, so only a cancellation or a timeout ends it."""

    name = "endless"

    def run(self, problem):
        with self.tracing(problem):
            yield Bounds(Interval(-51, 51))
            while True:
                time.sleep(0.005)
                yield Work(0)


class Bulky(Traced):
    """Each step is slow enough to be sent, and large enough to fill a connection that is not read."""

    name = "bulky"

    def run(self, problem):
        with self.tracing(problem):
            for reach in reversed(range(BULKY_STEPS)):
                time.sleep(0.11)
                yield Bounds(Interval(-reach, reach), Interval(0, 0), notices=(Notice("bulk", "x" * 1_000_000),))


class Raising(Method):
    name = "raising"

    def run(self, problem):
        yield Bounds(Interval(-51, 51))
        raise ZeroDivisionError("a long story " * 10_000)


class Growing(Method):
    name = "growing"

    def run(self, problem):
        yield Bounds(Interval(-1, 1))
        yield Bounds(Interval(-2, 2))


class Exiting(Method):
    name = "exiting"

    def run(self, problem):
        yield Work(0)
        raise SystemExit(1)


class Faulty(Traced):
    """Finds two bounds in quick succession, and then commits a fault."""

    name = "faulty"
    options = (*Traced.options, Option("fault", str, None, "The name of one of this class's functions."))

    def run(self, problem):
        yield Bounds(Interval(-51, 51))
        yield Bounds(Interval(-50, 50))
        with self.tracing(problem):
            getattr(self, problem.options["fault"])()
        yield Bounds(Interval(0, 0), Interval(0, 0))

    def sleep(self):
        time.sleep(300)

    def spin(self):
        re.match("(a+)+b", "a" * 34)  # for minutes, and no other thread can run

    def crash(self):
        ctypes.string_at(0)

    def exit(self):
        os._exit(7)

    def be_killed(self):
        os.kill(os.getpid(), signal.SIGKILL)

    def hoard(self):
        hoard = b"x" * 300 * 2**20
        time.sleep(len(hoard))

    def delegate(self):
        subprocess.run([sys.executable, "-c", "import time; time.sleep(300)"])

    def delegate_hoarding(self):
        subprocess.run([sys.executable, "-c", "import time; hoard = b'x' * 300 * 2**20; time.sleep(300)"])

    def interrupt(self):
        raise KeyboardInterrupt

    def chatter(self):
        for stream in (sys.stdout, sys.stderr):
            print("chatter" * 50_000, file=stream, flush=True)
        assert sys.stdin.read() == ""


class Narrowing(Method):
    """Each step is slow enough to be sent."""

    name = "narrowing"

    def run(self, problem):
        for reach in reversed(range(8)):
            yield Bounds(Interval(-reach, reach), Interval(0, 0))
            time.sleep(0.11)


class Fruitless(Method):
    name = "fruitless"
    summary = "Finds one bound, then searches in vain."
    guarantee = Guarantee.FINITE_SAMPLE
    options = (Option("upper", int, 40, "The upper end, in subjects."),)

    def run(self, problem):
        yield Bounds(Interval(3, problem.options["upper"]), Interval(6, 30))
        while True:
            time.sleep(0.01)
            yield Work(0.002)


class Staged(Method):
    """A test decides how far each run gets, by what it writes in the file."""

    name = "staged"
    options = (Option("gate", str, None, "A file with one character for each stage that may be reached."),)

    def run(self, problem):
        for stage, (outer, inner) in enumerate([(40, 1), (30, 2), (20, 3), (10, 10)]):
            while len(Path(problem.options["gate"]).read_text()) <= stage:
                time.sleep(0.005)
                yield Work(0)
            yield Bounds(Interval(-outer, outer), Interval(-inner, inner))


class Stuck(Method):
    name = "stuck"

    def run(self, problem):
        yield Bounds(Interval(3, 40))
        time.sleep(600)


class Marked(Method):
    name = "[red]marked"

    def run(self, problem):
        yield Bounds(Interval(0, 9), Interval(0, 9), notices=(Notice("loud", "[blink]\x1b]0;title\x07"),))


class Combining(Method):
    name = "combining"
    options = (Option("combiner", Combiner, "fisher", "Not used."),)

    def run(self, problem):
        yield Bounds(Interval(0, 9), Interval(0, 9))


class Labelled(Combiner):
    name = "labelled"
    options = (Option("tag", str, None, "Not used."),)

    def scores(self, *arguments):
        raise NotImplementedError

    def threshold(self, *arguments):
        raise NotImplementedError


class Reasoned(MissingPolicy):
    name = "reasoned"
    options = (Option("reason", str, None, "Not used."),)


@hookimpl
def register_combiners(register):
    register(Labelled())


@hookimpl
def register_missing_policies(register):
    register(Reasoned())


@hookimpl
def register_methods(register):
    searching = (Endless, Fruitless, Staged, Narrowing, Bulky, Marked, Combining)
    for method in (*searching, Raising, Growing, Exiting, Faulty, Stuck):
        register(method())
