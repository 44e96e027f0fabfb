import shutil
import zipfile

from helpers import ROOT, python

import torchrs


def test_the_wheel_carries_everything_under_one_name(tmp_path):
    source = tmp_path / "source"
    site = tmp_path / "site"
    shutil.copytree(
        ROOT,
        source,
        ignore=shutil.ignore_patterns(".*", "tests", "docs", "build", "*.egg-info", "__pycache__", "*.run"),
    )
    result = python("-c", f"from setuptools.build_meta import build_wheel; build_wheel({str(tmp_path)!r})", cwd=source)
    assert result.returncode == 0, result.stderr
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = set(wheel.namelist())
        wheel.extractall(site)
    assert {name.split("/")[0] for name in names if ".dist-info" not in name} == {"torchrs"}
    expected = {path.relative_to(ROOT).as_posix() for path in (ROOT / "torchrs").rglob("*.py")}
    expected |= {f"torchrs/checkpoints/{name}.safetensors" for name in torchrs.Scene.presets()}
    assert expected | {"torchrs/train/_run.py", "torchrs/configs/training/default.yaml"} <= names
    result = python("-c", "import torchrs; torchrs.Estimator('paper', 'learned'); print(torchrs.__file__)", cwd=site)
    assert result.stdout.startswith(str(site)), result.stderr
