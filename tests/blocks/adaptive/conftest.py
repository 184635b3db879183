import numpy as np
import pytest


class Rig:
    """Ticks one block alone. A bus goes in as a dict, and comes out with its fields as attributes."""

    def __init__(self, block):
        self.block, self.x = block, block.x0

    def __call__(self, **given):
        block = self.block
        inputs = [given.get(port, np.zeros(shape)) for port, shape in block.inputs.items()]
        inputs = [
            block.bus(port).pack(**value) if isinstance(value, dict) else np.array(value, dtype=float)
            for port, value in zip(block.inputs, inputs, strict=True)
        ]
        after = block.update(0.0, self.x, *inputs)
        outputs = block.compute(0.0, self.x, *inputs) if block.feedthrough else block.compute(0.0, after)
        self.x = after
        if block.nout == 1:
            return self._opened(*block.outputs, outputs)
        return [self._opened(port, value) for port, value in zip(block.outputs, outputs, strict=True)]

    def _opened(self, port, value):
        try:
            return self.block.bus(port).unpack(value)
        except ValueError:
            return value


@pytest.fixture
def rig():
    return Rig


@pytest.fixture
def doubt():
    """Return the fields of a doubt bus for two parameters, round offsets of this width, and one size of error."""

    def fields(size=1e-3, width=1.0, weights=(1,)):
        sizes = dict.fromkeys(("scatter", "total", "slope", "curvature"), size)
        return {"spread": width**2 * np.eye(2), "whitener": np.eye(2) / width, "weights": weights, **sizes}

    return fields
