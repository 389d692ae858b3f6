"""Coverage-guided fuzzing of the parsers that odesim has of its own, with Atheris.

    python benchmarks/fuzz.py tables --seconds 60

Every input must give a result or an `InputError` of one line, within the time limit. Any other is
saved in the working folder, and the exit status is 1.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["odesim"]):
    import odesim
    from odesim.errors import InputError
    from odesim.io import inspect_recordings
    from odesim.models import expression
    from odesim.models.files import read_declaration

LIMIT_S = 5
MODELS = Path(odesim.__file__).parent / "models"
WORDS = r"""time sweep light masked (ms) (pA) [V] _nA mV SEM nan inf 1e308 -0 1,5 \x0d\x0a \x09
# Signals= Interval= UnitName= Sweep_1_1_2 WAVES /N=(2,2) /T BEGIN END SetScale /I exp( ** -> <->
&a *a !! [[ states: parameters: transitions: equations: output: start: fixed: min: max:""".split()


def rows(form: str) -> str:
    currents = [0.1, -0.2, -3.5, -5.1, -5.9, -2.2, -1.1, 0.3, -0.1]
    return "".join(
        form.format(n=n, t=n / 10, u=int(1 < n < 5), y=y) + "\n" for n, y in enumerate(currents)
    )


def patchmaster(sweep: int) -> str:
    heading = f'Sweep_1_1_{sweep}, {sweep}E+01, ""\n"Index", "Time[ms]", "I-mon[pA]", "Adc-1[V]"\n'
    return heading + rows("{n}, {t}, {y}, {u}")


SEEDS = {
    "tables": [
        "time_ms,light,current_nA\n" + rows("{t},{u},{y}"),
        "Cell 3\nTime;LED;I;I\nms;V;pA;pA\n" + rows("{t};{u};{y};{y}").replace(".", ","),
        "sweep t u y masked\n" + rows("1 {t} {u} {y} 0") + rows("2 {t} {u} {y} {u}"),
        "Time (ms),-80 mV,-60 mV,SEM\n,0.5,1,\n" + rows("{t},{y},{y},{n}"),
        'ATF\t1.0\n2\t3\n"SweepStartTimesMS=0,9"\n"Signals="\t"IN 0"\t"IN 0"\n'
        '"Time (ms)"\t"Trace #1 (pA)"\t"Trace #2 (pA)"\n' + rows("{t}\t{y}\t{y}"),
    ],
    "blocks": [
        f"Series_1_1\n{patchmaster(1)}\n{patchmaster(2)}",
        2 * ("Interval=\t0.1 s\nChannelTitle=\tI\tLED\nUnitName=\tpA\tV\n" + rows("{t}\t{y}\t{u}")),
        "t_ms,u,y\n" + 2 * rows("{t},{u},{y}"),
        "IGOR\nWAVES/D\ta\tlight\nBEGIN\n" + rows("\t{y}\t{u}") + "END\n"
        'X SetScale/P x 0,0.0001,"s", a, light; SetScale y 0,0,"A", a\n',
        "IGOR\nWAVES/N=(9,2)\tm\nBEGIN\n" + rows("\t{y}\t{y}") + "END\n"
        'X SetScale/I x 0,1,"ms", m\nWAVES\tled\nBEGIN\n' + rows("\t{u}") + "END\n",
    ],
    "models": [path.read_text(encoding="utf-8") for path in MODELS.glob("builtin/*.yaml")],
    "formulas": [
        "k * u^n / (u**n + K)",
        "-exp(-(V + 40.5e-1) / τ)",
        "max(0, min(a, b)) - linoid(V, 2)",
    ],
}


def parse(target: str, data: bytes, path: Path) -> None:
    if target == "formulas":
        expression.parse(data.decode(errors="replace"))
        return
    path.write_bytes(data)
    (read_declaration if target == "models" else inspect_recordings)(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=SEEDS)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="odesim-fuzz-"))
    (folder / "corpus").mkdir()
    for number, seed in enumerate(SEEDS[options.target]):
        (folder / "corpus" / str(number)).write_text(seed, encoding="utf-8")
    (folder / "words").write_text("".join(f'"{word}"\n' for word in WORDS))
    path = folder / ("input.yaml" if options.target == "models" else "input.dat")

    def test(data: bytes) -> None:
        try:
            parse(options.target, data, path)
        except InputError as error:
            assert "\n" not in str(error), error

    flags = [f"-max_total_time={options.seconds}", f"-timeout={LIMIT_S}", f"-seed={options.seed}"]
    flags += [f"-dict={folder / 'words'}", "-max_len=4096", "-print_final_stats=1"]
    atheris.Setup([sys.argv[0], str(folder / "corpus"), *flags], test)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
