"""A copy of some code gives the same answers, and running it leaves the original's objects alone."""

import gc
import sys
import types

import pytest

from bdseek.blocks.tracing.copies import Copier
from bdseek.blocks.tracing.hidden_state import Snapshot

HEADER = """
import abc, array, collections, contextlib, ctypes, dataclasses, enum, functools, itertools, pathlib
import queue, random, re, sys, threading, types, typing
import numpy as np
from scipy import interpolate, stats
"""

READS = {
    "class": "class A:\n k = 2\n def __call__(s, x): return s.k * x\nclass B(A):\n"
    " def __call__(s, x): return super().__call__(x) + 1\nf = B()",
    "abstract": "class A(abc.ABC):\n @abc.abstractmethod\n def g(s): ...\n @property\n def k(s): return s.g()\n"
    "class B(A):\n def g(s): return 3\nb = B()\ndef f(x): return isinstance(b, A) * b.k * x",
    "dataclass": "@dataclasses.dataclass(frozen=True, slots=True)\nclass P:\n k: float = 2.0\np = P()\n"
    "def f(x): return dataclasses.replace(p, k=x).k + p.k",
    "generic": "class G(typing.Generic[typing.TypeVar('T')]):\n k = 4\ndef f(x): return G().k * x",
    "named tuple": "P = collections.namedtuple('P', 'a b')\np = P(1, 2)\ndef f(x): return p._replace(a=x).a + p.b",
    "enum": "class M(enum.Enum):\n A = 1\nm = {M.A: 5}\ndef f(x): return m[M.A] * x",
    "partial": "f = functools.partial(lambda k, x, c: k[0] * x + c, np.ones(2), c=3)",
    "vectorize": "f = np.vectorize(lambda x: 2 * x)",
    "cache": "@functools.cache\ndef load(name): return np.arange(3.0)\ndef f(x): return load('a')[2] * x",
    "spline": "s = interpolate.CubicSpline([0, 1, 2], [0, 1, 4])\ndef f(x): return s(x) + stats.norm.pdf(x)",
    "eval": "k = 3\ndef f(x): return eval('k * np.sin(x)') + globals().get('k')",
    "inner class": "k = 3\ndef f(x):\n class P:\n  a = k\n return P.a * x",
    "lock": "lock, k = threading.Lock(), [2]\ndef f(x):\n with lock: return k[0] * x",
    "same constant": "def f(x):\n global A\n A = {'k': np.ones(2)}\n return A['k'][0] * x",
    "path and pattern": "p, r = pathlib.Path('a/bb'), re.compile('b')\ndef f(x): return len(r.findall(p.name)) * x",
    "unused file": "class R:\n def f(s, x): return 2 * x\nr = R()\nr.rows = (x for x in [])\nf = r.f",
    "decorator": "@np.errstate(all='ignore')\ndef f(x): return x + sys.float_info.epsilon",
    "seeded": "def f(x): return np.random.default_rng(0).normal() * x",
    "dict as object": "class D(dict):\n def __init__(s): s['k'], s.__dict__ = 2, s\nd = D()\ndef f(x): return d.k * x",
    "circle": "a = {'k': 2}\na['a'] = a\ndef f(x): return a['a']['a']['k'] * x",
    "large": "big = np.ones(2_000_000)\ndef f(x): return big[7] * x",
}

WRITES = {
    "global": "n = 0\ndef f(x):\n global n\n n += 1\n return n",
    "only written": "last = None\ndef f(x):\n global last\n last = x\n return x",
    "import": "n = 0\ndef f(x):\n import rig\n rig.n += 1\n return n",
    "class": "class A:\n n = 0\n @classmethod\n def f(c, x):\n  c.n += 1\n  return A.n\nf = A.f",
    "own module": "n = 0\ndef f(x):\n sys.modules['rig'].n += 1\n return n",
    "long log": "d = [{'n': np.zeros(1)} for _ in range(2000)]\ndef f(x):\n d[9]['n'] += 1\n return d[9]['n'][0]",
    "default": "def f(x, seen=[]):\n seen.append(x)\n return len(seen)",
    "attribute": "def f(x):\n f.n += 1\n return f.n\nf.n = 0",
    "bound method": "seen = []\nadd = seen.append\ndef f(x): return add(x) or len(seen)",
    "deep": "d = [{'a': (types.SimpleNamespace(n=0),)}]\ndef f(x):\n d[0]['a'][0].n += 1\n return d[0]['a'][0].n",
    "deque": "d = collections.deque([0], 1)\ndef f(x): return d.append(d[0] + 1) or d[0]",
    "defaultdict": "d = collections.defaultdict(int)\ndef f(x):\n d[1] += 1\n return d[1]",
    "queue": "q = queue.Queue()\ndef f(x): return q.put(x) or q.qsize()",
    "ctypes": "n = ctypes.c_int(0)\ndef f(x):\n n.value += 1\n return n.value",
    "iterator": "rows = iter(range(9))\ndef f(x): return next(rows)",
    "cached list": "@functools.cache\ndef log(): return []\ndef f(x): return log().append(x) or len(log())",
    "generator": "r = np.random.default_rng(0)\ndef f(x): return r.normal()",
    "global stream": "def f(x): return np.random.rand() + random.random() + stats.norm.rvs()",
}


@pytest.fixture
def load(monkeypatch):
    def function_of(source):
        module = types.ModuleType("rig")
        monkeypatch.setitem(sys.modules, "rig", module)
        exec(HEADER + source, vars(module))
        return module.f

    return function_of


@pytest.mark.parametrize("source", READS.values(), ids=READS)
def test_code_that_only_reads_gives_the_same_answer_and_no_change(load, source):
    function, copier = load(source), Copier()
    expected = function(1.5)
    copy = copier(function)
    assert copy(1.5) == expected
    assert Copier()(copy)(1.5) == expected
    assert not copier.snapshot.sees_change() and copier.obstacle is None


@pytest.mark.parametrize("source", WRITES.values(), ids=WRITES)
def test_code_that_writes_changes_only_its_copy(load, source):
    function, copier = load(source), Copier()
    first = copier(function)(1.5)
    assert copier.snapshot.sees_change()
    originals = Snapshot(copier.originals)
    copier(function)(2.5)
    assert not originals.sees_change()
    assert function(1.5) == first
    assert originals.sees_change()


def test_what_cannot_be_copied_is_neither_used_nor_closed(tmp_path):
    class Port:
        def __del__(self):
            file.close()

    port, copier = Port(), Copier()
    with (tmp_path / "log").open("w") as file:
        with pytest.raises(TypeError, match="TextIOWrapper cannot be copied"):
            copier(lambda: port and file.write("probe"))()
        assert copier.obstacle is type(file) and file.tell() == 0
        Copier(lends=True)(port)
        gc.collect()
        assert not file.closed
