"""JSON, Parquet, TDMS, workbooks, QCoDeS and arrays in memory, against their own libraries."""

import json
import re
from datetime import timedelta
from zipfile import ZipFile

import numpy as np
import pytest

from nextshot.adapters.datasets.dataset import Dataset
from nextshot.adapters.datasets.netcdf import from_xarray
from nextshot.algorithms.errors import InputError
from nextshot.daemon.offline import fit
from support.files import WIDE, library, measurements, notes, sweep
from support.streams import table

T = [30.0, 20.0, 10.0, 0.0]
Y = [1.5, -0.25, 2.0, 3.75]
POINTS = list(zip(T, Y, strict=True))
RECORDS = [{"t": t, "y": y} for t, y in POINTS]

DOCUMENTS = {
    "arrays": {"t": T, "y": Y},
    "a group, among other things": {"note": "T1", "odd": [[1], [2, 3]], "run": {"t": T, "y": Y}},
    "beside settings": {"settings": {"power": 3}, "t": T, "y": Y},
    "records": RECORDS,
    "records in a group": {"qubit": 3, "points": RECORDS},
    "with gaps": {"t": [*T, 1, 2, 3], "y": [*Y, None, float("nan"), 10**400]},
    "a record with a gap": [*RECORDS, {"t": 5}],
}


@pytest.mark.parametrize("indent", [None, 0, 2])
@pytest.mark.parametrize("name", DOCUMENTS)
def test_json_arrays_are_columns(tmp_path, name, indent):
    (path := tmp_path / "run.json").write_text(json.dumps(DOCUMENTS[name], indent=indent))
    assert sweep(path) == POINTS


@pytest.mark.parametrize("orient", ["columns", "records", "split", "table", "values"])
def test_json_is_read_as_pandas_writes_it(tmp_path, orient):
    library("pandas").DataFrame(RECORDS).to_json(path := tmp_path / "run.json", orient=orient)
    assert (sweep(path, 1, 2) if orient == "values" else sweep(path)) == POINTS


def test_json_sweeps_of_different_lengths_are_groups(tmp_path):
    sweeps = [{"t": T, "y": Y}, {"t": T[:2], "y": Y[:2]}]
    (path := tmp_path / "run.json").write_text(json.dumps(sweeps))
    with pytest.raises(InputError, match="could be '1/y', '2/y'"):
        sweep(path)
    assert sweep(path, part="2") == POINTS[:2]


def test_a_json_list_of_measurements_keeps_its_commands(tmp_path):
    items = [{"settings": {"t": 1}, "value": 2, "seq": 7}, {"command": "reset", "nextshot": 1}]
    (path := tmp_path / "run.json").write_text(json.dumps(items, indent=1))
    first, second = measurements(path)[0]
    assert (first.seq, second) == (7, None)


@pytest.mark.parametrize("preamble", ['{\n "gain": 3\n}', "[Header]", "[1, 2]", '{"on": True}'])
def test_a_table_may_have_brackets_in_its_preamble(tmp_path, preamble):
    rows = "".join(f"{t},{y}\n" for t, y in POINTS)
    (path := tmp_path / "run.csv").write_text(f"{preamble}\nt,y\n{rows}")
    assert sweep(path) == POINTS


def test_parquet_is_read_as_pyarrow_reads_it(tmp_path):
    arrow = library("pyarrow")
    columns = {
        "t": T,
        "y": Y,
        "counts": [1, None, 3, 4],
        "adc": [{"mean": y} for y in Y],
        "single": [[y, 2 * y] for y in Y],
        "ragged": [[1], [], [1, 2], None],
        "spin": arrow.array(["up", "down", None, "up"]).dictionary_encode(),
        "time": arrow.array([1500, 2500, 3500, 4500], arrow.timestamp("ms", "Europe/Paris")),
    }
    schema = arrow.table(columns).schema
    schema = schema.set(0, schema.field(0).with_metadata({"unit": "ns"}))
    path = tmp_path / "run.parquet"
    library("pyarrow.parquet").write_table(arrow.table(columns, schema), path, row_group_size=3)
    assert sweep(path) == sweep(path, 1, 2) == sweep(path, value="mean") == POINTS
    assert sweep(path, value="counts") == [(30, 1), (10, 3), (0, 4)]
    assert sweep(path, value="single") == [(t, k * y) for t, y in POINTS for k in (1, 2)]
    spin = {"spin": {"values": ["up", "down"]}}
    found, _ = measurements(path, settings=spin, columns={"value": "y"})
    assert [(x.settings["spin"], x.time) for x in found] == [
        ("up", 1.5),
        ("down", 2.5),
        ("up", 4.5),
    ]
    with pytest.raises(InputError, match="lists differ in length"):
        sweep(path, value="ragged")
    with pytest.raises(InputError, match="is in ns, but the setting is in us"):
        sweep(path, unit="us")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="cannot be read as a Parquet file"):
        sweep(path)


@pytest.mark.parametrize("holder", ["list", "pandas", "xarray", "netcdf", "parquet"])
def test_a_duration_is_given_in_the_unit_of_its_setting(tmp_path, holder):
    durations = [timedelta(microseconds=t) for t in T]
    frame = library("pandas").DataFrame({"t": durations, "y": Y})
    source = tmp_path / "run.data"
    if holder in ("list", "pandas"):
        source = Dataset.of({"t": durations, "y": Y} if holder == "list" else frame)
    elif holder == "parquet":
        library("pyarrow")
        frame.to_parquet(source)
    else:
        arrays = library("xarray").Dataset.from_dataframe(frame.set_index("t"))
        arrays.to_netcdf(source, engine="h5netcdf")
        source = from_xarray({"": arrays}) if holder == "xarray" else source
    assert sweep(source, unit="µs") == POINTS
    np.testing.assert_allclose(sweep(source), np.multiply(POINTS, [1e-6, 1]))
    with pytest.raises(InputError, match="holds durations, but the setting is in V"):
        sweep(source, unit="V")


def test_a_pandas_index_that_is_stored_as_a_range_is_a_column(tmp_path):
    library("pyarrow")
    pandas = library("pandas")
    frame = pandas.DataFrame({"y": Y}, pandas.RangeIndex(30, -10, -10, name="t"))
    frame.to_parquet(path := tmp_path / "run.parquet")
    assert sweep(path) == POINTS


def test_a_structured_array_may_be_masked():
    array = np.ma.masked_array(np.array(POINTS, [("t", "i4"), ("y", "f8")]))
    array["t"][0] = array["y"][2] = np.ma.masked
    assert sweep(Dataset.of({"value": array})) == POINTS[1::2]


def test_tdms_is_read_as_nptdms_reads_it(tmp_path):
    tdms = library("nptdms")
    facts = {
        "NI_Number_Of_Scales": 1,
        "NI_Scale[0]_Scale_Type": "Linear",
        "NI_Scale[0]_Linear_Slope": 0.25,
        "NI_Scale[0]_Linear_Y_Intercept": -1.0,
        "NI_Scale[0]_Linear_Input_Source": tdms.types.Uint32(0xFFFFFFFF),
        "wf_start_offset": 2.0,
    }
    with tdms.TdmsWriter(path := tmp_path / "run.tdms") as writer:
        for raw in np.arange(12, dtype="i2").reshape(3, 4):
            writer.write_segment(
                [
                    tdms.ChannelObject("fast", "Dev1/ai0", raw, facts | {"wf_increment": 0.5}),
                    tdms.ChannelObject("slow", "Dev1/ai0", -raw, facts | {"wf_increment": 8.0}),
                    tdms.ChannelObject("sweep", "t", np.array(T), {"unit_string": "ms"}),
                    tdms.ChannelObject("sweep", "y", np.array(Y)),
                ]
            )
    for group in ("fast", "slow"):
        channel = tdms.TdmsFile.read(path)[group]["Dev1/ai0"]
        assert channel[0] == -1
        expected = np.c_[channel.time_track(), channel[:]]
        np.testing.assert_allclose(sweep(path, "Time", f"{group}/Dev1/ai0"), expected)
        np.testing.assert_allclose(sweep(path, "Time", "Dev1/ai0", part=group), expected)
    assert sweep(path) == sweep(path, 1, 2, part="sweep") == POINTS * 3
    with pytest.raises(InputError, match="is in ms, but the setting is in s"):
        sweep(path, unit="s")
    path.write_bytes(path.read_bytes()[:-64])
    assert sweep(path) == POINTS * 2
    assert "cut short" in notes(path)[0]


def test_a_formula_with_no_saved_result_is_not_an_empty_cell(tmp_path):
    workbook = library("openpyxl").Workbook()
    for row in [("t", "y", "sigma", "twice"), *((*x, "=0.1*B2", "=2*B2") for x in POINTS)]:
        workbook.active.append(row)
    workbook.save(path := tmp_path / "book.xlsx")
    config = table("a", {"a": {"normal": [0, 9]}}, settings={"t": WIDE}, columns={"value": "y"})
    with pytest.raises(InputError, match="column 'sigma': 'formula with no saved result'"):
        fit(config, path)
    workbook.active["C1"] = "unused"
    workbook.save(path)
    assert sweep(path) == POINTS


@pytest.mark.parametrize("results", [Y, [0, 0, 0, 0]])
def test_saved_results_are_read_unless_a_script_has_set_them_all_to_zero(tmp_path, results):
    workbook = library("openpyxl").Workbook()
    for row in [("t", "y"), *((t, "=A1") for t in T)]:
        workbook.active.append(row)
    workbook.save(blank := tmp_path / "blank.xlsx")
    with ZipFile(blank) as source, ZipFile(path := tmp_path / "book.xlsx", "w") as target:
        for name in source.namelist():
            xml = source.read(name).decode()
            for each in results:
                xml = re.sub("<v ?/>|<v></v>", f"<v>{each}</v>", xml, count=1)
            target.writestr(name, xml)
    if any(results):
        assert sweep(path) == POINTS
    else:
        assert "no saved result" in notes(path)[1]


def test_each_sweep_of_a_qcodes_run_has_its_own_settings(tmp_path):
    qcodes = library("qcodes.dataset")
    connection = qcodes.connect(path := tmp_path / "lab.db")
    measurement = qcodes.Measurement(qcodes.new_experiment("t1", "chip", conn=connection))
    measurement.register_custom_parameter("t")
    sweeps = {f"q{k}": [(k * t, y) for t, y in POINTS] for k in (1, 2, 3)}
    for name in sweeps:
        measurement.register_custom_parameter(name, setpoints=["t"])
    with measurement.run() as saver:
        for name, points in sweeps.items():
            for t, y in points:
                saver.add_result(("t", t), (name, y))
    for name, points in sweeps.items():
        assert sweep(path, value=name) == points
        assert sweep(Dataset.of(saver.dataset.get_parameter_data()), value=name) == points
    config = table("a*t", {"a": {"normal": [0, 9]}}, settings={"t": WIDE}, columns={"value": "q2"})
    assert fit(config, saver.dataset).parameters == fit(config, path).parameters
    connection.close()
