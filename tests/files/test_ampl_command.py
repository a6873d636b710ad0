"""The command line of an AMPL solver, its options, and the .sol file."""

import pytest

import fastvi as vi
from fastvi._cli import main
from fastvi._files.ampl.options import read_options

from .test_ampl import MODEL, saved


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    saved(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def answer(folder, *options):
    assert main(["model", "-AMPL", *options]) == 0
    return (folder / "model.sol").read_text()


@pytest.mark.parametrize(
    ("line", "written"),
    [
        ("model", None),
        ("model.nl tol=1e-8", None),
        ("model wantsol=2", None),
        ("model wantsol=1", "model.sol"),
        ("model wantsol 9", "model.sol"),
        ("-s model", "model.sol"),
        ("-e -s -- model.nl", "model.sol"),
        ("model -AMPLln", "model.sol"),
        ("-o other.sol model", "other.sol"),
        ("-oother.sol model -AMPL", "other.sol"),
    ],
)
def test_which_forms_write_an_answer(line, written, folder):
    assert main(line.split()) == 0
    assert [path.name for path in folder.glob("*.sol")] == ([written] if written else [])


def test_what_is_printed(folder, capsys):
    (folder / "model.col").write_text("output\nstock\nquota\n")
    main(["model", "wantsol=10"])
    head, *rows = map(str.split, capsys.readouterr().out.splitlines())
    assert head == ["variable", "value"]
    values = {name: float(value) for name, value in rows}
    assert values == pytest.approx({"output": 2, "stock": 1.5, "quota": 1.5})
    main(["model", "version", "outlev=1"])
    printed = capsys.readouterr()
    assert printed.out.startswith(f"fastvi {vi.__version__}\nfastvi solved") and printed.err


def test_every_listed_option_is_known(capsys):
    assert main(["-="]) == 0
    names = {line.split()[0] for line in capsys.readouterr().out.splitlines()} - {"optfile"}
    assert {"convtol", "majiterlim", "timelim", "wantsol"} < names
    assert not read_options([f"{name}=1" for name in names]).ignored
    assert main(["-?"]) == 0 and "STUB" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "expected", "ignored"),
    [
        (["convtol=1e-9", "timelim=60"], {"tol": 1e-9, "time_limit": 60}, []),
        (["CON_TOL = 1e-9 maj_ite_lim 7"], {"tol": 1e-9, "maxiter": 7}, []),
        (["majiterlim", "9", "cumuliterlim", "5"], {"maxiter": 5}, []),
        (["method='adm'", 'tol="2"'], {"method": "adm", "tol": 2}, []),
        (["logfile='it''s a tol=3'", "rtol=?"], {}, ["logfile"]),
        (["logfile=my tol file", "tol=2"], {"tol": 2}, ["logfile"]),
        (["nms", "maxiter", "5", "crashmethod", "0"], {"maxiter": 5}, ["nms", "crashmethod"]),
        (["version", "tol=2", "output=no"], {"tol": 2}, []),
    ],
)
def test_spellings_of_options(words, expected, ignored):
    options = read_options(words)
    assert {name: value for name, value in options.solve_keywords().items() if value} == expected
    assert options.ignored == ignored


def test_later_sources_override_earlier_ones(folder, monkeypatch):
    (folder / "my path.opt").write_text("* limits\nmajor_iteration_limit 3;\ntime_limit 4\n")
    monkeypatch.setenv("path_options", "optfile='my path.opt' convtol=1 timelim=5")
    monkeypatch.setenv("fastvi_options", "tol=2 rtol=0.1")
    keywords = read_options(["rtol=0.5"]).solve_keywords()
    assert keywords == {"maxiter": 3, "time_limit": 5, "tol": 2, "rtol": 0.5, "verbose": 0}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("-s", "name of a model is missing"),
        ("-s -x model", "flag -x"),
        ("absent tol=1", "absent.nl"),
        ("-o model.nl model", "also an input"),
        ("model -AMPL convtol=tight", "convtol must be a number"),
        ("model -AMPL optfile=absent.opt", "absent.opt"),
    ],
)
def test_bad_command_lines(line, message, folder, capsys):
    assert main(line.split()) == 2
    assert message in capsys.readouterr().err and not list(folder.glob("*.sol"))


def test_limits_and_failures_have_their_own_codes(folder):
    assert answer(folder, "majiterlim=1").endswith("objno 0 400\n")
    assert answer(folder, "timelim=0").endswith("objno 0 401\n")
    saved(folder, MODEL.replace("o1\nv3\nn7", "o1\nn-7\nv3"))  # -x² - 10 is never zero
    assert 500 <= int(answer(folder).split()[-1]) < 600


@pytest.mark.parametrize(
    ("first_line", "numbers"),
    [
        ("g", [0, 0]),
        ("g0", [0, 0]),
        ("g2 1 1", [0, 0]),
        ("g3 1", ["Options", 3, 1, 0, 0, 2, 0, 3, 3]),
        ("g3 1 3 0 1e-05", ["Options", 5, 1, 3, 0, 2, 0, 3, 3, 1e-5]),
        ("g9 0 1 0 0 20240101 0 4 0 496", ["Options", 9, 0, 1, 0, 0, 20240101, 0, 4, 0, 496]),
    ],
)
def test_an_answer_has_either_valid_options_or_duals(first_line, numbers, folder):
    saved(folder, MODEL.replace("g3 1 1 0", first_line))
    lines = answer(folder).partition("\n\n")[2].splitlines()
    assert lines[: len(numbers)] == list(map(str, numbers))
    assert list(map(float, lines[-4:-1])) == pytest.approx([2, 1.5, 1.5])
    assert len(lines) == len(numbers) + 4 + 4 * first_line.startswith("g9")


def test_a_message_has_only_short_plain_lines(folder):
    (folder / "model.col").write_text("é" * 300 + "\ny\nz\n", "utf-8")
    message = answer(folder, "maxiter=0").partition("\n\nOptions")[0]
    assert message.isascii() and all(0 < len(line) < 511 for line in message.split("\n"))
