"""The released format loads. A file edited by hand loads too, or its error has the place and the cause."""

import copy
import json
import sys
from pathlib import Path

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bdseek import blocks, diagrams
from bdseek.diagrams.saving import diagram_file

SAMPLE = Path(__file__).parents[2] / "samples" / "diagram-v1.json"
TEXT = SAMPLE.read_text("utf-8")


def cost(theta):
    return (theta[0] - 0.5) ** 2 + 2 * (theta[1] - 2) ** 2


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("edited") / "edited.json"

    def from_content(content, **using):
        text = json.dumps(content) if isinstance(content, dict) else content
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return diagrams.load(path, using={"cost": cost} | using)

    return from_content


def file_of(**described):
    return {"format": "bdseek-diagram", "version": 1, "blocks": described}


def test_the_sample_is_the_diagram_that_it_was_written_from():
    plant = diagrams.Diagram()
    (
        plant.INPORT(1),
        plant.add("lag", blocks.LinearSystem(control.tf([50], [1, 50]), n=2)),
        plant.add("map", cost),
    )
    plant.ZOH(plant.clock(0.01)), plant.CLIP(max=100), plant.OUTPORT(1)
    plant.chain(*plant.blocknames)
    settings = {"amplitude": 0.1, "gain": 0.2, "bounds": {"fan": (0, 1.5)}, "delay": 0.02}
    built = diagrams.tune(
        diagrams.classic(plant, theta0={"fan": 0.9, "flow": 3}, **settings), "washout", cutoff=2
    )
    loaded = diagrams.load(SAMPLE, using={"cost": cost})
    assert (loaded.parameter_names, loaded.declared_delay) == (("fan", "flow"), 0.02)
    np.testing.assert_allclose(*(diagrams.simulate(d, 1)["theta"] for d in (loaded, built)), rtol=1e-6)
    np.testing.assert_allclose(*(diagrams.Controller(d, 0.5).step(1.0) for d in (loaded, built)))


def test_every_block_and_scheme_of_the_format_opens_whole(tmp_path):
    """A scheme's own blocks are not public, but files hold their names, arguments and ports."""
    sample, using = SAMPLE.with_name("diagram-v1-catalogue.json"), {"f": lambda *_: 0.0}
    diagrams.save(diagrams.load(sample, using), tmp_path / "again.json", using)
    old, new = (json.loads(path.read_bytes()) for path in (sample, tmp_path / "again.json"))
    # That scheme has gained blocks and wires since. Its old blocks keep their types and arguments.
    before, after = (content["blocks"].pop("adaptive_newton")["diagram"] for content in (old, new))
    assert new == old | {"version": 2}
    assert after["signals"] == before["signals"]
    for name, block in before["blocks"].items():
        assert after["blocks"][name]["type"] == block["type"]
        assert after["blocks"][name].get("arguments", {}).items() >= block.get("arguments", {}).items()


def test_a_file_typed_from_nothing_runs(load):
    content = file_of(
        x={"type": "INTEGRATOR", "arguments": {"x0": [1, 0]}, "inputs": {"0": "A"}, "comment": "a spring"},
        A={"type": "GAIN", "arguments": {"K": [[0, 1], [-1, 0]], "premul": True}, "inputs": {"0": "x"}},
    )
    np.testing.assert_allclose(
        diagrams.simulate(load(content), 1)["x"][-1], [np.cos(1), -np.sin(1)], atol=1e-4
    )


def test_the_manuals_example_runs(load):
    page = (SAMPLE.parents[2] / "docs" / "files.md").read_text("utf-8")
    result = diagrams.simulate(load(page.split("```json")[1].split("```")[0]), 1.55)
    assert result["y"][-1] == pytest.approx(1 - np.exp(-1), abs=1e-4)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_as_windows_saves_it(load, encoding):
    assert load(TEXT.replace("\n", "\r\n").encode(encoding))["plant"].subsystem.name == "Kühler"


def line_of(text):
    return TEXT[: TEXT.index(text)].count("\n") + 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 3', "version 3.*upgrade"),
        ("bdseek-diagram", "bdseek-checkpoint", "not a diagram file"),
        ('"version": 1,', '"version": 1', "line 4, column 3.*','"),
        ('"max": 100', '"max": 100,', f"line {line_of(': 100')}.*comma stands before"),
        ('"max": 100', '"max": 99,5', "decimal point"),
        ('"max": 100', "'max': 100", "double quotes"),
        ('"max": 100', '"max": None', "null"),
        ('"version": 1,', '"version": 1, // ours', "line 3.*no comments"),
        ('"max": 100', '"max": 100, "max": 5', "'max' is given twice"),
        (
            '"max": 100',
            '"max": "100"',
            "'plant' > diagram > blocks > 'range' > arguments > 'max'.*without quotes",
        ),
        ('"cutoff": 2.0', '"cutoff": -2', "'washout' > arguments: cutoff=-2"),
        ('"cutoff": 2.0', '"cutof": 2', "'washout'.*Did you mean 'cutoff'"),
        ('"Washout"', '"Wahsout"', "'washout' > type.*Did you mean 'Washout'"),
        ('"subsystem"', '"Subsystem"', "'plant' > type.*Did you mean 'subsystem'"),
        ("{", "```json\n{", "line 1.*code fence"),
        ('"signals"', '"signal"', "Did you mean 'signals'"),
        ('{"u": "in"}', '{"u": "inn"}', "'lag' > inputs > 'u'.*Did you mean 'in'"),
        ('{"u": "in"}', '{"v": "in"}', "'lag' > inputs: there is no input named 'v'"),
        ('"n": 2', '"n": {"number": "two"}', "'lag'.*not a valid number"),
        ('{"clock": "meter"}', '{"clock": "fast"}', "no clock named 'fast'"),
        ('"period": 0.01', '"period": 0', "clocks > 'meter': period=0"),
        ('"scheme": "classic"', '"scheme": "os.system"', "refit: there is no scheme"),
        ('"using": "cost"', '"using": "price"', "needs your own 'price' for block 'plant'"),
    ],
)
def test_an_error_names_the_place_and_the_cause(load, old, new, message):
    assert old in TEXT
    with pytest.raises(ValueError, match=f"cannot load .*edited.json: .*{message}"):
        load(TEXT.replace(old, new, 1))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (TEXT[: TEXT.index('"signals"')], "ends too early"),
        (TEXT.encode("cp1252"), f"line {line_of('ü')}.*as UTF-8"),
        ("[" * 100_000, "nested too deeply"),
        (file_of(m={"type": "MUX", "arguments": {"nin": 10**9}}), "0 to 10000 ports"),
        (file_of(m={"type": "Washout"}), "'cutoff' is missing"),
    ],
    ids=range(6),
)
def test_damaged_files(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


def test_the_size_limit(load, monkeypatch):
    monkeypatch.setattr(diagram_file, "MAX_BYTES", 100)
    with pytest.raises(ValueError, match="larger than the limit"):
        load(TEXT)


@pytest.mark.parametrize(
    "block",
    [
        {"type": "SUBSYSTEM", "arguments": {"subsys": "bystander"}},
        {"type": "bystander.Block"},
        {"type": {"using": "note"}, "arguments": {"value": 1}},
        {"type": "StaticMap", "arguments": {"f": "bystander.f"}},
        {"type": "FUNCTION", "arguments": {"func": {"using": "bystander.f"}}},
        {"type": "GAIN", "arguments": {"K": "=__import__('bystander')"}},
        {"type": "GAIN", "attributes": {"__class__": {"using": "note"}}},
    ],
)
def test_no_code_that_a_file_names_is_imported_or_run(load, block, tmp_path, monkeypatch):
    (tmp_path / "bystander.py").write_text("f = abs")
    monkeypatch.syspath_prepend(tmp_path)
    calls = []
    with pytest.raises(ValueError, match="cannot load"):
        load(file_of(b=block), note=lambda value: calls.append(value))
    assert "bystander" not in sys.modules
    assert calls == []


def test_loading_does_not_call_the_users_function(load):
    calls = []
    assert load(TEXT, cost=calls.append)["plant"].subsystem["map"].f == calls.append
    assert calls == []


def places(value, path=()):
    items = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    return [place for key, item in items for place in [(*path, key), *places(item, (*path, key))]]


@settings(max_examples=150)
@given(
    st.sampled_from(places(json.loads(TEXT))),
    st.sampled_from(
        [None, True, -1, 0.5, "", "plant", [], [[1], 2], {}, {"a": 1}, {"tuple": 1}, {"using": []}]
    ),
)
def test_any_one_wrong_value_loads_or_is_refused_in_words(load, place, value):
    content = holder = json.loads(TEXT)
    for key in place[:-1]:
        holder = holder[key]
    holder[place[-1]] = copy.deepcopy(value)
    try:
        assert isinstance(load(content), diagrams.Diagram)
    except ValueError as error:
        assert place[0] in str(error) or "blocks >" in str(error) or "signals >" in str(error)
