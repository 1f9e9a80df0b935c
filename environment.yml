# The FEniCS project's own DOLFINx, with all that dolfinx_saddles needs. `make` builds this by itself.
# By hand:
#   conda env create -f environment.yml && conda activate dolfinx_saddles && pip install .
name: dolfinx_saddles
# Not with "nodefaults", which conda 26.7 tries to fetch as a channel.
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc >=3.24 real*
  - slepc4py
  - mpich  # or openmpi
  - libblas * *openblas  # docs/performance.md compares it with BLIS and MKL
  - h5py>=3.11
  - matplotlib-base>=3.8.4
  - meshio>=5.3.5,<6
  - networkx>=3
  - numpy>=2
  - pip
  - pyvista>=0.44
  - scipy>=1.13
  - threadpoolctl>=3
  - tqdm>=4.66
  - vtk-base>=9.3
