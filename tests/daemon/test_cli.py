import subprocess
import tomllib

from support.daemons import NEXTSHOT, clean_environment

CONFIG = """
[streams.q]
noise = "gaussian"
sigma = 0.1
models.m = { formula = "a", parameters.a = { uniform = [0.0, 5.0], unit = "Ω" } }
"""


def test_a_sign_that_a_windows_pipe_lacks_is_spelt_out(tmp_path):
    (path := tmp_path / "lab.toml").write_text(CONFIG, encoding="utf-8")
    environment = clean_environment() | {"PYTHONIOENCODING": "cp1252"}
    shown = subprocess.check_output([*NEXTSHOT, "check", path, "--full"], env=environment).decode()
    table = tomllib.loads(shown[shown.index("[streams") : shown.index("The config is valid")])
    assert table["streams"]["q"]["models"]["m"]["parameters"]["a"]["unit"] == "Ω"
