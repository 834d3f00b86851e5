"""For pvpython: saves what each of ParaView's XDMF readers sees, at the last time but one."""

import sys

import numpy as np
from paraview import simple
from vtkmodules.util.numpy_support import vtk_to_numpy

for number, path in enumerate(sys.argv[1:]):
    readers = {
        "2": simple.XDMFReader(FileNames=[path]),
        "3S": simple.Xdmf3ReaderS(FileName=[path]),
        "3T": simple.Xdmf3ReaderT(FileName=[path]),
    }
    for name, reader in readers.items():
        times = list(reader.TimestepValues)
        reader.UpdatePipeline(times[-2])
        grid = reader.GetClientSideObject().GetOutputDataObject(0)
        while grid.IsA("vtkMultiBlockDataSet"):
            grid = grid.GetBlock(0)
        points = [grid.GetPoint(n) for n in range(grid.GetNumberOfPoints())]
        u = vtk_to_numpy(grid.GetPointData().GetArray("u"))
        np.savez(f"seen-{number}-{name}.npz", t=times, points=points, u=u)
