"""What a script can send to its ranks without cloudpickle."""

import pickle
import sys

import pytest

from decsp_mpi import InputError
from decsp_mpi.network.launching.pickling import pack
from tests.scripts import run_python

SCRIPT = """
import functools, threading, xml.dom.minidom
lock, count = threading.Lock(), 0  # The lock cannot be sent, and no function needs it.

def twice(function):
    @functools.wraps(function)
    def wrapper(*arguments):
        return 2 * function(*arguments)
    return wrapper

def bump():
    global count
    count += 1

@twice
def main(a, b=3, *, c=4):
    bump(), bump()
    return [count, a, b, c, factorial(4), xml.dom.minidom.parseString("<a/>").firstChild.tagName]

def make():
    def inner(n):
        return n * inner(n - 1) if n else 1
    return inner

factorial = make()

class Model:
    pass
"""


@pytest.fixture
def script(monkeypatch):
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    names = {"__name__": "__main__"}
    exec(SCRIPT, names)
    return names


def test_functions_arrive_with_their_globals_closures_defaults_and_submodules(script, tmp_path):
    (tmp_path / "parcel").write_bytes(pack(script["main"], "it"))
    done = run_python("-c", "import pickle; print(pickle.load(open('parcel', 'rb'))(1))", cwd=tmp_path)
    assert done.stdout == f"{2 * [2, 1, 3, 4, 24, 'a']}\n", done.stderr


def test_a_modules_function_stays_itself(script):
    assert pickle.loads(pack(run_python, "it")) is run_python


def test_a_scripts_class_names_the_extra(script):
    with pytest.raises(InputError, match=r"Model.*extra `notebook`.*cloudpickle"):
        pack(script["Model"](), "it")
