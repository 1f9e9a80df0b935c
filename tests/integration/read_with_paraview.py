"""Run by pvpython: prints as JSON what ParaView reads from each file that is named."""

import json
import sys

import numpy as np
from paraview import servermanager, simple
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference


def arrays(data):
    found = [data.GetArray(i) for i in range(data.GetNumberOfArrays())]
    return {array.GetName(): vtk_to_numpy(array) for array in found if array is not None}


def grid_contents(grid):
    """The field data, and the position and values at an uneven point inside each cell."""
    if grid.IsA("vtkCompositeDataSet"):
        grid = grid.GetBlock(0)
    fields, positions = arrays(grid.GetPointData()), []
    values = {name: [] for name in fields}
    for k in range(grid.GetNumberOfCells()):
        cell, x = grid.GetCell(k), [0.0] * 3
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.13, 0.29, 0.41], x, weights)
        nodes = [cell.GetPointId(j) for j in range(len(weights))]
        positions.append(x)
        for name, field in fields.items():
            values[name].append(np.dot(weights, field[nodes]).tolist())
    data = {name: array.tolist() for name, array in arrays(grid.GetFieldData()).items()}
    return {"x": positions, "values": values, "data": data}


def contents(path):
    reader = simple.OpenDataFile(path)
    if path.endswith(".csv"):
        table = arrays(servermanager.Fetch(reader).GetRowData())
        return {name: column.tolist() for name, column in table.items()}
    steps = []
    for time in np.atleast_1d(reader.TimestepValues).tolist() or [0.0]:
        reader.UpdatePipeline(time)
        grid = reader.GetClientSideObject().GetOutputDataObject(0)
        steps.append({"time": time, **grid_contents(grid)})
    return steps


print(json.dumps({path: contents(path) for path in sys.argv[1:]}))
