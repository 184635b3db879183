"""The `bdseek` command."""

import re
import sys

import fmpy
import pytest

from bdseek import diagrams
from bdseek.diagrams.cli import commands
from bdseek.diagrams.seeking.recipe import SCHEMES

SCRIPT = """
import sys
from bdseek import diagrams
assert sys.argv[1:] == []
loop = diagrams.gradient(None, theta0=[0, 0, 0], alpha=0.1, mu=0.2)
def make():
    return diagrams.insert(loop, "plant", loop.GAIN(2), name="my_gain")
if __name__ == "__main__":
    raise SystemExit("not to be run")
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "mine.py").write_text(SCRIPT)
    (tmp_path / "two.py").write_text(SCRIPT + "other = make()")
    (tmp_path / "broken.py").write_text("1 / 0")
    (tmp_path / "late.py").write_text("def make():\n    return {}[1]")
    return tmp_path


def test_paper(folder, capsys):
    assert commands.main(["paper", "--out", "a/b"]) == 0
    report = " ".join(capsys.readouterr().out.split())
    for finding in (
        "79% of the error",
        "0.851 at 300 s, behind",
        "0.001 at 300 s, ahead",
        "within 7.",
        "and 0.0056",
    ):
        assert finding in report
    assert sorted(path.name[:4] for path in (folder / "a/b").iterdir()) == [f"fig{i}" for i in range(1, 6)]


@pytest.mark.parametrize("scheme", [name for name in diagrams.__all__ if name in SCHEMES])
def test_render_a_named_scheme(scheme, folder):
    assert commands.main(["render", scheme]) == 0
    assert ">plant<" in (folder / f"{scheme}.svg").read_text("utf-8")


def test_render_and_export_from_a_users_file(folder):
    assert commands.main(["render", "mine.py:make", "-o", "mine.svg", "--highlight", "my_gain"]) == 0
    assert "my_gain" in (folder / "mine.svg").read_text("utf-8")
    assert commands.main(["export", "mine.py", "--dt", "0.5", "--out", "c", "--name", "tuner"]) == 0
    assert "#define TUNER_N 3" in (folder / "c/tuner.h").read_text()


def test_a_figure_for_a_paper_and_a_report_of_a_saved_run(folder):
    options = "--width 3 --no-names --no-sizes --deployed --hide source --fold law phase demodulator"
    assert commands.main(["render", "gradient", "-o", "a.tex", *options.split()]) == 0
    tikz = (folder / "a.tex").read_text("utf-8")
    assert re.findall(r"^\\node\[.*?\] \((\w+)\) at", tikz, re.MULTILINE) == ["plant", "law", "integrator"]
    assert "papersize={3in," in tikz
    assert commands.main(["run", "gradient", "-t", "1", "-o", "a.npz", "-o", "a.svg", "--width", "3"]) == 0
    assert 'width="216pt"' in (folder / "a.svg").read_text("utf-8")
    assert commands.main(["report", "gradient", "a.npz", "--title", "Monday"]) == 0
    assert "<h1>Monday</h1>" in (folder / "gradient.html").read_text("utf-8")


def test_the_clocked_example_is_exported_for_any_sample_time(folder):
    assert commands.main(["export", "adaptive_newton", "--dt", "0.037"]) == 0
    assert "0.037" in (folder / "seeker.h").read_text()


def test_frequencies(capsys):
    assert (
        commands.main(["frequencies", "2"])
        == commands.main(["frequencies", "3", "--dt", "1", "--avoid", "0.5"])
        == 0
    )
    first, second = capsys.readouterr().out.splitlines()
    assert first == "20 30"
    assert [float(tone) for tone in second.split()] == pytest.approx(
        diagrams.plan_frequencies(3, dt=1, avoid=[0.5])
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("render newtom", "Did you mean 'newton'"),
        ("render absent.py", "no file absent.py"),
        ("render two.py", "loop, other"),
        ("render mine.py:lop", "Did you mean 'loop'"),
        ("render broken.py", "line 1 with ZeroDivisionError"),
        ("render late.py:make", "line 2 with KeyError"),
        ("render newton -o picture.txt", ".svg"),
        ("frequencies 0", "n=0"),
        ("export newton --dt 1", "Use omega="),
        ("run absent.json -t 1", "no file absent.json"),
        ("run newton -t 1 -o a.xls", ".csv, .npz"),
        ("run newton -t 1 --report nowhere/a.html", "folder nowhere does not exist"),
        ("export newton --dt 0.01 --fmu --precision single", "leave out --precision"),
        ("paper --out mine.py", "mine.py"),
    ],
)
def test_errors_are_one_message(arguments, message, capsys):
    assert commands.main(arguments.split()) == 1
    assert message in capsys.readouterr().err


OWN = """
from bdseek import diagrams
def cost(theta):
    return (theta[0] - 2) ** 2 + 5
seeker = diagrams.classic(cost, theta0={"fan": 1}, amplitude=0.1, gain=0.5)
diagrams.save(seeker, "design.json")
"""


def test_every_command_takes_a_diagram_file(folder, capsys):
    (folder / "own.py").write_text(OWN)
    assert commands.main(["render", "own.py"]) == 0
    (folder / "own.py").write_text(OWN.partition("seeker")[0])
    assert commands.main(["render", "design.json"]) == 1
    assert "needs your own 'cost'" in capsys.readouterr().err
    for command in (
        "render",
        "export --dt 0.01 --precision single",
        "run -t 20 -o a.csv -o a.npz -o a.png --report",
    ):
        name, *options = command.split()
        assert commands.main([name, "design.json", "--using", "own.py", *options]) == 0
    assert (folder / "design.svg").read_bytes() == (folder / "own.svg").read_bytes()
    assert "double" not in re.sub(r"/\*.*?\*/", "", (folder / "seeker.h").read_text(), flags=re.DOTALL)
    assert float(re.search(r"theta\[fan\] = (.*)", capsys.readouterr().out)[1]) == pytest.approx(2, abs=0.01)
    assert diagrams.Result.load("a.npz").t[-1] == 20
    assert "theta[fan]" in (folder / "a.csv").read_text() and (folder / "a.png").exists()
    assert "<th>fan</th>" in (folder / "design.html").read_text("utf-8")


def test_a_run_that_diverges_fails_but_leaves_its_files(folder, capsys):
    loop = diagrams.Diagram()
    loop.INTEGRATOR(x0=1, name="x"), loop.POW(2, name="square")
    loop.chain("x", "square", "x")
    diagrams.save(loop, "escape.json")
    assert commands.main(["run", "escape.json", "-t", "2", "-o", "a.npz", "--report", "a.html"]) == 1
    assert "failed at t = " in capsys.readouterr().err
    assert diagrams.Result.load("a.npz").t[-1] == pytest.approx(1, abs=0.01)  # x = 1 / (1 − t)
    assert "The run failed in block" in (folder / "a.html").read_text("utf-8")


@pytest.mark.filterwarnings("default")  # as in a terminal
def test_a_warning_is_one_line(capsys):
    loop = diagrams.Diagram()
    loop.connect(loop.TIME(), loop.STOP())
    diagrams.save(loop, "stop.json")
    assert commands.main(["run", "stop.json", "-t", "1"]) == 0
    assert re.fullmatch("bdseek run: warning: .*STOP.*\n", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("options", "file", "version"),
    [("--fmu", "seeker.fmu", "3.0"), ("--fmu --fmi 2 -o out --name fan", "out/fan.fmu", "2.0")],
)
def test_export_an_fmu(options, file, version):
    assert commands.main(["export", "classic", "--dt", "0.01", *options.split()]) == 0
    assert fmpy.read_model_description(file).fmiVersion == version
