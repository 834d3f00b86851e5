"""Saves what VTK's XDMF reader sees in a file at a time.

It needs a process of its own: VTK's libxml2 clashes with one that PETSc's libraries have loaded.
"""

import sys

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

reader = vtkXdmfReader()
reader.SetFileName(sys.argv[1])
reader.UpdateInformation()
reader.UpdateTimeStep(float(sys.argv[2]))
grid = reader.GetOutputDataObject(0)
grid = grid.GetBlock(0) if grid.IsA("vtkMultiBlockDataSet") else grid
points = [grid.GetPoint(n) for n in range(grid.GetNumberOfPoints())]
arrays = map(grid.GetPointData().GetArray, range(grid.GetPointData().GetNumberOfArrays()))
np.savez("seen.npz", points=points, **{each.GetName(): vtk_to_numpy(each) for each in arrays})
