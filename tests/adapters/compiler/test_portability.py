"""The C builds cleanly with other compilers, and survives any input under the sanitizers."""

import shutil
import subprocess

import pytest

from nextshot.adapters.compiler.files import filter_files, write_files
from support.compiled import LINE, PRECESSION, QUADRATURES, plan_of, stream

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Wdouble-promotion", "-Werror"]
CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"]
BREAKOUT = '*/ #error "µ" /* ??/ $name \\\n#error\n*\\\n/'
ODD_NAMES = stream(
    "double*Δ + (sweep == 'b') + 0*mean",
    {"double": {"normal": [1.0, 0.1], "unit": BREAKOUT}, "mean": {"fixed": -1.0}},
    settings={"Δ": {"min": 0.0, "max": 1.0}, "sweep": {"values": [BREAKOUT, "b"]}},
)
NO_SETTINGS = stream("log(a)", {"a": {"loguniform": [0.1, 9.0], "drift": 1.0}}, settings={})
STREAMS = [PRECESSION, LINE, QUADRATURES, ODD_NAMES, NO_SETTINGS]

# Most of its readings are wild, and the filter has to stay finite and keep giving designs.
DRIVER = """
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include "q.h"
static double wild(double usual)
{
    const double odd[] = {NAN, INFINITY, -INFINITY, 0, 1, -1, 1e-320, 1e15, 1e29, 1e99, 1e308};
    return rand() % 5 ? usual : odd[rand() % 11];
}
int main(void)
{
    q_filter filter, before;
    double settings[4] = {0}, value[2], mean[Q_UNKNOWNS], sd[Q_UNKNOWNS];
    q_init(&filter, UINT64_MAX);
    for (int step = 0; step < 1500; step++) {
        settings[0] = 0;
        if (q_ask(&filter, settings) || !isfinite(settings[0])) return 1;
        settings[0] = wild(settings[0]);
        for (int i = 0; i < 2; i++) value[i] = wild(rand() % (step % 2 ? 2 : 400));
        memcpy(&before, &filter, sizeof filter);
        if (q_tell(&filter, settings, value, wild(1)) && memcmp(&before, &filter, sizeof filter))
            return 2;
        q_estimate(&filter, mean, sd);
        for (int i = 0; i < Q_UNKNOWNS; i++)
            if (!isfinite(mean[i]) || !isfinite(sd[i]) || !(sd[i] > 0)) return 3;
        if (!isfinite(filter.health.log_evidence + filter.health.doubt + filter.health.fit))
            return 4;
    }
    return 0;
}
"""


def compile_with(compiler, arguments, folder):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    done = subprocess.run([compiler, *arguments], cwd=folder, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, ""), done.stderr


@pytest.mark.parametrize("compiler", ["gcc", "clang", "arm-none-eabi-gcc"])
def test_it_builds_with_no_warning_and_no_writable_global(compiler, tmp_path):
    is_arm = compiler.startswith("arm")
    for index, table in enumerate(STREAMS):
        is_single = is_arm or (index + (compiler == "gcc")) % 2 == 0
        _, code = write_files(filter_files(plan_of(table, is_single), "1 q.µ"), tmp_path)
        target = CORTEX_M4 if is_arm else []
        compile_with(compiler, [*STRICT, *target, "-O1", "-c", code, "-o", "q.o"], tmp_path)
        if is_arm:
            symbols = subprocess.check_output(["arm-none-eabi-nm", tmp_path / "q.o"], text=True)
            assert {line.split()[-2] for line in symbols.splitlines()} <= set("TtUr")
            assert "alloc" not in symbols


@pytest.mark.parametrize("is_single", [False, True])
@pytest.mark.parametrize("table", [PRECESSION, LINE, QUADRATURES, NO_SETTINGS])
def test_wild_readings_corrupt_nothing(table, is_single, tmp_path):
    write_files(filter_files(plan_of(table, is_single), "q"), tmp_path)
    (tmp_path / "driver.c").write_text(DRIVER)
    sanitizers = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    compile_with("gcc", [*sanitizers, "driver.c", "q.c", "-lm", "-o", "driver"], tmp_path)
    done = subprocess.run([tmp_path / "driver"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
