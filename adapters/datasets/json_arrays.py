"""The arrays in a JSON document. An object is a group, and a list of records is a table."""

from typing import Any

import numpy as np

from nextshot.adapters.datasets.dataset import Dataset, Variable
from nextshot.algorithms.messages import SINGLE_CHANNEL


def from_json(document: Any) -> Dataset:
    dataset = Dataset()
    _add(dataset, "", document)
    return dataset


def _add(dataset: Dataset, path: str, item: Any) -> None:
    if isinstance(item, dict):
        item = _without_pandas_layout(item)
    if isinstance(item, list) and item and all(isinstance(each, dict) for each in item):
        item = _as_columns(item)
    if isinstance(item, dict):
        for name, each in item.items():
            _add(dataset, f"{path}/{name}" if path else name, each)
    elif (array := _as_array(item)) is not None:
        dataset.add_array(path or SINGLE_CHANNEL, array)
    else:
        problem = "is not an array: its lists differ in length"
        dataset.variables[path or SINGLE_CHANNEL] = Variable.unreadable(problem)


def _without_pandas_layout(item: dict[str, Any]) -> Any:
    """`DataFrame.to_json` keys the cells by their row's number, or parts them from their names."""
    if isinstance(item.get("columns"), list) and isinstance(item.get("data"), list):
        names = list(map(str, item["columns"]))
        if all(isinstance(row, list) and len(row) == len(names) for row in item["data"]):
            return [dict(zip(names, row, strict=True)) for row in item["data"]]
    columns = list(item.values())
    if columns and all(_is_numbered(x) and x.keys() == columns[0].keys() for x in columns):
        return {name: [cells[row] for row in columns[0]] for name, cells in item.items()}
    return item


def _is_numbered(item: Any) -> bool:
    if not (isinstance(item, dict) and item):
        return False
    return all(key.isdigit() and not isinstance(x, dict | list) for key, x in item.items())


def _as_columns(records: list[dict[str, Any]]) -> dict[str, Any]:
    """Records whose lists differ in length are separate sweeps, and become groups 1, 2, ..."""
    names = dict.fromkeys(name for record in records for name in record)
    columns: dict[str, Any] = {name: [record.get(name) for record in records] for name in names}
    for cells in columns.values():
        is_trace = all(isinstance(each, list) and len(each) > 1 for each in cells)
        if is_trace and len(set(map(len, cells))) > 1:
            return {str(number): record for number, record in enumerate(records, 1)}
    return columns


def _as_array(item: Any) -> Any:
    """None if it is ragged. Its cells stay as they are, since some may be null or text."""
    array = np.array(item, dtype=object)
    return None if any(isinstance(each, list) for each in array.flat) else array
