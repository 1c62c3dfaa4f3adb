"""./run on machines that lack something, and its bookkeeping. Nothing is downloaded."""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

RUN = Path(__file__).parents[2] / "run"

# Stands in for venv and pip, and hands all else to the real Python after a line of set-up.
PYTHON = """
case "$2 $3" in
    "-m venv") echo venv >> "$LOG"; mkdir -p "$4/bin"; ln -s "$0" "$4/bin/python" ;;
    "-m pip") echo pip | tee -a "$LOG"; sleep "${{PIP_SECONDS:-0}}"; exit "${{PIP_STATUS:-0}}" ;;
    *realpath*) echo "$0" ;;
    *) exec {python} -I -S -c {setup}"
$3" ;;
esac
"""
HEALTHY = (
    "import os, sys, sysconfig; sysconfig.get_paths(); "
    "os.confstr = lambda name: 'glibc 2.36'; sys.version_info = (3, 12, 0)"
)


class Machine:
    """A checkout, and a PATH that holds only what a test puts there."""

    def __init__(self, folder):
        self.folder = folder
        self.bin, self.checkout = folder / "bin", folder / "my checkout"
        self.bin.mkdir()
        self.checkout.mkdir()
        shutil.copy(RUN, self.checkout)
        for name in ("requirements.txt", "pyproject.toml"):
            (self.checkout / name).touch()
        for tool in ("cat", "cksum", "ln", "mkdir", "readlink", "rm", "sh", "sleep", "tail", "tee"):
            (self.bin / tool).symlink_to(shutil.which(tool))
        self.program("uname", "echo Linux x86_64")
        self.program("cc", "")
        self.python("python3")

    def program(self, name, body):
        path = self.bin / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!/bin/sh\n{body}\n")
        path.chmod(0o755)

    def python(self, name, setup="pass"):
        words = {"python": sys._base_executable, "setup": f"{HEALTHY}; {setup}"}
        self.program(name, PYTHON.format(**{key: shlex.quote(words[key]) for key in words}))

    def start(self, line="true", script=None, **variables):
        home = str(self.folder)
        return subprocess.Popen(
            [script or self.checkout / "run", "sh", "-c", line],
            env={"PATH": self.bin, "HOME": home, "LOG": f"{home}/log", "CC": "cc", **variables},
            cwd=self.folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def run(self, *args, **variables):
        process = self.start(*args, **variables)
        stdout, stderr = process.communicate(timeout=60)
        return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)

    def steps(self):
        """Return the installation steps taken since the last call."""
        log = self.folder / "log"
        steps = log.read_text().split()
        log.write_text("")
        return steps


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path.resolve())


@pytest.mark.parametrize(
    ("setup", "words"),
    [
        ("sys.version_info = (3, 11, 7)", "no Python 3.12 or newer"),
        ("sys.modules['ensurepip'] = None", "apt install python3.12-venv"),
        ("sysconfig.get_path = lambda name: '/absent'", "python3.12-dev"),
        ("os.environ['CC'] = 'absent-cc -O2'", "C compiler 'absent-cc' is missing"),
        ("os.confstr = lambda name: 'glibc 2.28'", "this machine has glibc 2.28"),
    ],
)
def test_it_says_what_to_install(machine, setup, words):
    machine.python("python3", setup)
    result = machine.run("echo ran")
    assert (result.returncode, result.stdout) == (1, "")
    assert words in result.stderr
    assert not (machine.checkout / ".venv").exists()


def test_a_platform_without_a_wheel(machine):
    machine.program("uname", "echo Darwin arm64")
    result = machine.run()
    assert result.returncode == 1
    assert "Darwin arm64" in result.stderr
    assert "conda" in result.stderr


def test_it_passes_over_a_broken_shim_and_a_python_too_new_for_the_pins(machine):
    machine.program("python3.12", "exit 127")
    machine.python("python3", "sys.version_info = (3, 15, 0)")
    machine.python("../.pyenv/versions/3.12.1/bin/python3")
    assert ".pyenv/versions/3.12.1" in machine.run().stderr


def test_the_command_takes_over_the_process_in_the_callers_folder(machine):
    link = machine.bin / "link"
    link.symlink_to("../my checkout/run")
    line = 'echo "$$:$PWD:$OPENBLAS_NUM_THREADS:${PATH%%:*}"; exit 3'
    process = machine.start(line, script=link)
    stdout, _ = process.communicate(timeout=60)
    assert stdout == f"{process.pid}:{machine.folder}:1:{machine.checkout}/.venv/bin\n"
    assert process.returncode == 3
    assert machine.run("echo $OPENBLAS_NUM_THREADS", OPENBLAS_NUM_THREADS="4").stdout == "4\n"


def test_it_installs_exactly_when_needed(machine):
    failed = machine.run(PIP_STATUS="1")
    assert failed.returncode == 1
    assert "\npip\nrun: could not install" in failed.stderr
    assert machine.steps() == ["venv", "pip"]
    assert machine.run().returncode == 0
    assert machine.steps() == ["venv", "pip", "pip"]
    assert machine.run().stderr == ""
    assert machine.steps() == []
    (machine.checkout / "requirements.txt").write_text("numpy==2.0.0\n")
    machine.run()
    assert machine.steps() == ["pip", "pip"]
    machine.checkout = machine.checkout.rename(machine.folder / "moved")
    machine.run()
    assert machine.steps() == ["venv", "pip", "pip"]


def test_two_first_runs_install_once(machine):
    runs = [machine.start("echo ran", PIP_SECONDS="0.2") for _ in range(2)]
    assert [run.communicate(timeout=60)[0] for run in runs] == ["ran\n", "ran\n"]
    assert machine.steps() == ["venv", "pip", "pip"]
