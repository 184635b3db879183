"""What a block shows of itself, and the remedies for a block that is written wrongly."""

import numpy as np
import pytest

from bdseek import blocks


def test_a_block_shows_its_equation_and_settings():
    block = blocks.Noise(0.25, seed=3)
    assert repr(block).startswith("Noise(std=0.25, ")
    page = blocks.LowPass(10, start=np.eye(30))._repr_html_()
    assert all(text in page for text in ("LowPass", "Ports: u", "cutoff", ">10<", "30×30 array"))
    assert blocks.LowPass.formula in page


def test_settings_stay_text():
    class Labelled(blocks.Static):
        """y = u <script>"""

        def __init__(self, label):
            super().__init__()

        def compute(self, t, u):
            return u

    page = Labelled("<img src=x>")._repr_html_()
    assert "<img" not in page and "<script" not in page and "&lt;img src=x&gt;" in page


@pytest.mark.parametrize(
    ("base", "call"), [(blocks.Static, ""), (blocks.Dynamic, "x0"), (blocks.Sampled, "x0, period")]
)
def test_a_forgotten_super_gets_the_call(base, call):
    class Parent(base):
        def __init__(self, k):
            self.k = k

    class Child(Parent):
        pass

    with pytest.raises(TypeError, match=rf"Child.__init__.*super\(\).__init__\({call}\)"):
        Child(2)


def test_a_parent_may_leave_the_setup_to_its_child():
    class Parent(blocks.Static):
        def __init__(self, k):
            self.k = k

        def compute(self, t, u):
            return self.k * u

    class Child(Parent):
        def __init__(self):
            Parent.__init__(self, 2)
            blocks.Static.__init__(self)

    assert Child().output(0, [3.0], None) == [6]


@pytest.mark.parametrize(
    ("base", "methods", "remedy"),
    [
        (blocks.Static, {"compute": lambda self, u: u}, r"compute\(self, t, u\)"),
        (blocks.Static, {"compute": lambda self, t, a, b: a}, "`inputs`"),
        (blocks.Dynamic, {"derivative": lambda self, x, u: u}, r"derivative\(self, t, x, u\)"),
        (blocks.Dynamic, {"derivative": lambda *_: 0, "compute": lambda self, x: x}, r"\(self, t, x\)"),
        (blocks.Dynamic, {"derivative": lambda *_: 0, "compute": lambda self, x, u: x}, r"\(self, t, x, u\)"),
    ],
)
def test_a_method_without_the_time_gets_its_header(base, methods, remedy):
    with pytest.raises(TypeError, match=remedy):
        type("Mine", (base,), methods)()


def test_a_plant_of_time_and_theta_is_sent_to_its_block():
    with pytest.raises(TypeError, match="TimeVaryingMap"):
        blocks.StaticMap(lambda t, theta: theta @ theta)
