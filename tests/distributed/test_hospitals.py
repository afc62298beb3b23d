import contextlib
import io
import re
import sys
from pathlib import Path

from experiments import hospitals
from tests.distributed.launching import on_linux, results


def run(data, out):
    opened = []
    sys.addaudithook(lambda event, args: event == "open" and opened.append(str(args[0])))
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        hospitals.main(["--tiny", "--data", str(data), "--out", str(out)])
    table = re.findall(r"^[A-Za-z ]+(?: +\d\.\d{3}){3}$", printed.getvalue(), re.MULTILINE)
    return [Path(path).name for path in opened if path.endswith(".data")], table


@on_linux
def test_each_hospital_opens_only_its_own_file(tmp_path):
    data = hospitals.write_synthetic(tmp_path, seed=0)
    opened, tables = zip(*results(4, run, data, tmp_path / "four"), strict=True)
    assert sorted(opened) == [[name] for name in sorted(hospitals.HOSPITALS.values())]
    ((_, alone),) = results(1, run, data, tmp_path / "one")
    assert len(alone) == 8 and tables == (alone, [], [], [])
