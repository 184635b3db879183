"""A file is replaced only when the new one is whole, and text can be printed in any encoding."""

import io
import os
import subprocess
import sys

import pytest

from bdseek.diagrams.wiring import files

# The module is run by its path, which spares the second process the import of bdseek.
KILLED = """
import os, runpy, sys
replacing = runpy.run_path(sys.argv[1])["replacing"]
with replacing(sys.argv[2]) as one, replacing(sys.argv[2]) as other:
    one.write("half"), one.flush()
    os._exit(1)
"""


def write(path, text):
    with files.replacing(path) as file:
        file.write(text)


def test_a_later_save_clears_what_killed_ones_left(tmp_path):
    write(path := tmp_path / "a.txt", "old")
    subprocess.run([sys.executable, "-c", KILLED, files.__file__, path])
    assert path.read_text() == "old"
    assert len(list(tmp_path.glob("*.tmp"))) == 2
    write(path, "new")
    assert (os.listdir(tmp_path), path.read_text()) == (["a.txt"], "new")


def test_a_save_leaves_alone_one_that_is_under_way(tmp_path):
    with files.replacing(path := tmp_path / "a.txt") as slow:
        slow.write("slow")
        write(path, "quick")
        assert path.read_text() == "quick"
    assert (os.listdir(tmp_path), path.read_text()) == (["a.txt"], "slow")


def test_a_file_that_another_program_holds_is_kept(tmp_path, monkeypatch):
    def refuse(*paths):
        raise PermissionError

    write(path := tmp_path / "a.txt", "old")
    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(PermissionError, match="another program has it open"):
        write(path, "new")
    assert (os.listdir(tmp_path), path.read_text()) == (["a.txt"], "old")


def test_a_claim_keeps_others_out_while_it_lasts(tmp_path):
    with (
        files.claim(tmp_path / "a", "run") as first,
        files.claim(tmp_path / "b" / ".." / "a", "run") as second,
    ):
        assert (first, second) == (True, False)
    with files.claim(tmp_path / "a", "run") as third:
        assert third
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    ("encoding", "printed"),
    [("utf-8", "θ̂ ≤ Γ⁻¹ μ, 風 °C"), ("cp1252", "theta_hat <= Gamma-¹ mu, \\u98a8 °C")],
)
def test_signs_are_spelled_out_only_where_they_cannot_be_printed(monkeypatch, encoding, printed):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    monkeypatch.setattr("locale.getpreferredencoding", lambda _: encoding)
    assert files.printable("θ̂ ≤ Γ⁻¹ μ, 風 °C") == printed
