"""The wheel and a git URL each install a whole bdseek, which works away from the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
OFFLINE = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check"]


@pytest.fixture
def checkout(tmp_path):
    for name in ("blocks", "diagrams"):
        shutil.copytree(
            ROOT / name, tmp_path / "checkout" / name, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path / "checkout")
    return tmp_path / "checkout"


def assert_the_main_job_runs(source, tmp_path):
    site = tmp_path / "site"
    subprocess.run([sys.executable, "-m", "pip", "install", *OFFLINE, "--target", site, source], check=True)
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
    where = subprocess.check_output(
        [sys.executable, "-c", "import bdseek; print(bdseek.__path__[0])"], **options
    )
    assert Path(where.strip()) == site / "bdseek"
    assert "79% of the error" in subprocess.check_output([site / "bin" / "bdseek", "paper"], **options)
    assert len(list((tmp_path / "paper-figures").iterdir())) == 5


def test_the_wheel(checkout, tmp_path):
    files = [
        path for name in ("blocks", "diagrams") for path in (checkout / name).rglob("*") if path.is_file()
    ]
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", *OFFLINE, "--wheel-dir", tmp_path, checkout], check=True
    )
    (wheel,) = tmp_path.glob("*.whl")
    packed = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    assert packed == {f"bdseek/{path.relative_to(checkout).as_posix()}" for path in files}
    assert {"bdseek/blocks/py.typed", "bdseek/diagrams/py.typed"} <= packed
    assert_the_main_job_runs(wheel, tmp_path)


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_git_url(checkout, tmp_path):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "Test"]):
        subprocess.run(["git", *command], cwd=checkout, check=True)
    assert_the_main_job_runs(f"git+{checkout.as_uri()}", tmp_path)


def test_no_folder_has_more_than_15_modules():
    folders = [path.parent for name in ("blocks", "diagrams") for path in (ROOT / name).rglob("__init__.py")]
    assert [folder for folder in folders if len(list(folder.glob("[!_]*.py"))) > 15] == []
