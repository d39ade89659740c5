"""LabVIEW's TDMS, through npTDMS, which applies the channels' scales. A path is group/channel."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nextshot.adapters.datasets.conventions import text
from nextshot.adapters.datasets.dataset import Dataset, Variable
from nextshot.adapters.files.extras import library


@contextmanager
def read(path: Path, group: str | None) -> Iterator[Dataset]:
    # Given a path, npTDMS would trust the index file beside it, which may be out of date.
    with path.open("rb") as file, library("nptdms").TdmsFile.open(file) as contents:
        dataset = Dataset()
        for each in contents.groups():
            for channel in each.channels():
                _add(dataset, channel, [other.name for other in each.channels()])
        if contents.file_status.incomplete_final_segment:
            dataset.notices.append("the file is unfinished or cut short, and is read to its end")
        yield dataset.within(group)


def _add(dataset: Dataset, channel: Any, taken: list[str]) -> None:
    path = f"{channel.group_name}/{channel.name}"
    facts = channel.properties
    shape = (len(channel),)
    unit = text(facts.get("unit_string"))
    dataset.variables[path] = Variable(lambda index: channel[index[0]], shape, unit=unit)

    # A waveform has no stored times, but a start and a step.
    x_name = text(facts.get("wf_xname")) or "Time"
    if "wf_increment" in facts and x_name not in taken:
        start = facts.get("wf_start_offset", 0.0)
        samples = range(len(channel))
        dataset.variables[f"{path}/{x_name}"] = Variable(
            lambda index: start + facts["wf_increment"] * np.array(samples[index[0]]),
            shape,
            unit=text(facts.get("wf_xunit_string")) or ("s" if x_name == "Time" else ""),
        )
