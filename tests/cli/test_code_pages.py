"""On Windows a pipe is in a code page such as 1252. PYTHONIOENCODING gives the same here."""

import io
import os
import subprocess
import sys

import pytest

from jaxeco.progress import say


def test_a_line_outside_the_code_page_is_escaped_in_a_users_program(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    say("p[雄] for Mélanie")
    assert sys.stdout.buffer.getvalue() == b"p[\\u96c4] for M\xe9lanie" + os.linesep.encode()


@pytest.mark.slow
def test_a_command_prints_a_label_outside_the_code_page_and_stores_it_whole(tmp_path):
    rows = "".join(f"{history},{sex}\n" for history in ("110", "011", "100", "101", "001") * 4 for sex in "雄雌")
    (tmp_path / "鹿.csv").write_text(f"ch,sex\n{rows}", encoding="utf-8")
    (tmp_path / "model.toml").write_text('family = "cjs"\nphi = "~ sex"\ndata = "鹿.csv"\n', encoding="utf-8")
    run = subprocess.run(
        [sys.executable, "-m", "jaxeco", "fit", "model.toml", "--draws", "50", "--warmup", "100"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
    )
    assert run.returncode == 0, run.stderr
    assert b"phi[\\u96c4]" in run.stdout
    assert "phi[雄]" in (tmp_path / "model-fit/summary.csv").read_text(encoding="utf-8")
