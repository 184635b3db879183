"""Exported FMUs in a second importer. PyFMI comes from conda-forge, so it runs in a Python of its own:

micromamba create -p pyfmi -c conda-forge pyfmi
PYFMI_PYTHON=pyfmi/bin/python pytest tests/peers/test_pyfmi.py
"""

import json
import os
import subprocess
import sys

import numpy as np
from numpy.testing import assert_allclose

from bdseek import diagrams
from support import paper_cost, paper_newton

DT, STEPS = 0.01, 300
MASTER = f"""
import json, sys
import numpy as np
import pyfmi

model = pyfmi.load_fmu(sys.argv[1], log_level=3)
model.setup_experiment()
model.initialize()
rows = []
for k in range({STEPS}):
    rows.append([float(model.get(name)[0]) for name in ("fan", "flow")])
    error = np.array(rows[-1]) - [2, 4]
    model.set("J", 0.5 * error @ [[3, 1], [1, 4.5]] @ error)
    assert model.do_step(k * {DT}, {DT}) == 0
model.terminate()
print(json.dumps([rows, [line for line in model.get_log() if "ERROR" in line or "WARNING" in line]]))
"""


def test_pyfmi_closes_the_loop_as_the_controller_does(tmp_path):
    seeker = paper_newton(theta0={"fan": 2.5, "flow": 3})
    path = diagrams.export_fmu(seeker, DT, tmp_path / "seeker.fmu", 2)  # it cannot yet co-simulate FMI 3
    python = os.path.abspath(os.environ.get("PYFMI_PYTHON", sys.executable))
    printed = subprocess.check_output([python, "-I", "-c", MASTER, path], cwd=tmp_path, text=True)
    rows, complaints = json.loads(printed.splitlines()[-1])
    controller = diagrams.Controller(seeker, DT)
    expected = [controller.theta, *(controller.step(paper_cost(controller.theta)) for _ in range(STEPS - 1))]
    assert_allclose(np.array(rows), expected, rtol=0, atol=1e-10)
    assert complaints == []
