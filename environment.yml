# The compiled parts that wsld_mpi runs on. scripts/setup adds the rest with pip.
name: wsld_mpi
channels:
  - conda-forge
dependencies:
  - python=3.13
  - pip
  - mpich
  - mpi4py
  - petsc=*=*real*
  - petsc4py
  - numpy
  - scipy
  - numba
  - h5py
