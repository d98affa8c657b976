"""Run the code blocks of a page of the manual, in order, in the current folder.

| Block | What happens |
| --- | --- |
| Any with `title="NAME"` | It is saved as that file, which a later block must use, unless it is a model. |
| `mdsl` | It compiles. Unless a later block uses it, it must also solve, with no warning. |
| `console` | Each `$ mdsl ...` runs, and must print the lines under it. `...` stands for any lines. |
| `python` | It runs. If a `text` block follows, that must be what it prints. |
| `pycon` | It runs as a doctest. |
| `sh` | It runs in bash, but for the commands in `NOT_RUN`. |
"""

import contextlib
import doctest
import io
import math
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from pathlib import Path

import mdsl
from tests.support import ROOT, cli

BLOCK = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
# `.ci/run` must run each of these itself.
NOT_RUN = {
    "make demo": "it creates the virtual environment, which needs the network",
    "make test": "it would start these tests again",
}
_TIMES = re.compile(r'in [\d.]+ s\b|"seconds": [\d.e-]+')
_NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?")
_ESTIMATED = re.compile("estimated, in|(simulated|recorded) path")
_ESTIMATES_WITHIN = 0.05


def run_page(page):
    prose = BLOCK.sub("", page)
    stray = re.search(r"^[ >]*(```|~~~).*|<pre\b.*|(?<=\n\n)( {4}|\t).*", prose, re.MULTILINE)
    assert stray is None, f"a block of a kind that is not run: {stray[0]}"
    blocks, names, printed = BLOCK.findall(page), {}, ""
    for place, (language, title, text) in enumerate(blocks):
        is_used = bool(title) and any(_names_file(later, title) for *_, later in blocks[place + 1 :])
        if title:
            Path(title).write_text(text, encoding="utf-8")
        just_printed, printed = printed, ""
        if just_printed and (language, title) == ("text", ""):
            assert_shown(text.splitlines(), just_printed)
        elif language == "mdsl":
            model = mdsl.compile(text)
            assert is_used or (model.solve().status, model.warnings) == ("optimal", ()), text
        elif title:
            assert is_used, f"nothing reads {title}"
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as out:
                exec(text, names)
            printed = out.getvalue()
        else:
            runners = {"console": run_console, "sh": run_shell, "pycon": lambda own: run_doctest(own, names)}
            assert language in runners, f"this block is neither run nor compared with real output:\n{text}"
            runners[language](text)


def _names_file(text, title):
    """The core file of an SMPS problem brings the other two."""
    return re.sub(r"\.(tim|sto)$", ".cor", title) in text


def run_console(text):
    before, *sessions = re.split(r"^\$ ", text, flags=re.MULTILINE)
    assert sessions and not before, f"output with no command:\n{before}"
    for session in sessions:
        command, *shown = session.splitlines()
        program, *words = shlex.split(command)
        assert program == "mdsl"
        ran = cli(*words)
        assert ran.code == 0 or set(shown) - {"..."}, ran.err
        assert_shown(shown, re.sub(r"^progress:.*\n", "", ran.err, flags=re.MULTILINE) + ran.out)


def assert_shown(shown, output):
    """Line by line, apart from spaces, empty lines and times."""
    lines, is_estimate = _steady(output.splitlines()), bool(_ESTIMATED.search(output))
    places = {0}  # where the next line may stand
    for line in _steady(shown):
        if line == "...":
            places = set(range(min(places), len(lines) + 1))
        else:
            places = {k + 1 for k in places if k < len(lines) and _agree(line, lines[k], is_estimate)}
        assert places, f"{line!r} is not at that place in:\n{output}"
    assert len(lines) in places, f"the output goes on, but the block does not end in `...`:\n{output}"


def _steady(lines):
    return [" ".join(_TIMES.sub("", line).split()) for line in lines if line.strip()]


def _agree(shown, line, is_estimate):
    """An estimate follows the last bits of a machine's arithmetic, so its first figure need only be near."""
    if shown == line or not is_estimate or _NUMBER.sub("#", shown) != _NUMBER.sub("#", line):
        return shown == line
    first = (float(_NUMBER.search(each)[0].replace(",", "")) for each in (shown, line))
    return math.isclose(*first, rel_tol=_ESTIMATES_WITHIN)


def run_doctest(text, names):
    examples, told = doctest.DocTestParser().get_doctest(text, names, "the block", None, 0), []
    ran = doctest.DocTestRunner().run(examples, out=told.append, clear_globs=False)
    assert ran.attempted and not ran.failed, "".join(told)
    names.update(examples.globs)


def run_shell(text):
    commands = [line.partition(" #")[0].strip() for line in text.splitlines()]
    assert all(each in (ROOT / ".ci/run").read_text().splitlines() for each in commands if each in NOT_RUN)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    script = "\n".join(each for each in commands if each not in NOT_RUN).replace("8786", port)
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with subprocess.Popen(["bash", "-ec", script], env=environment, start_new_session=True) as shell:
        try:
            assert shell.wait(120) == 0
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
