# The direct dependencies, at the versions of requirements.txt.
name: cv4q
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - chardet==7.8.0
      - filelock==4.7.0
      - jinja2==3.1.6
      - llvmlite==0.50.0
      - matplotlib==3.11.2
      - netcdf4==1.7.6
      - numba==0.68.1
      - numpy==2.4.6
      - openpyxl==3.1.5
      - pandas==3.1.2
      - platformdirs==4.16.0
      - pydantic==2.14.4
      - pyyaml==6.0.5
      - qiskit==2.6.3
      - qiskit-aer==0.18.4
      - qiskit-qasm3-import==0.6.0
      - scipy==1.17.1
      - snakemake[reports]==9.27.2
      - snakemake-executor-plugin-slurm==2.8.0
      - tabulate==0.10.0
      - tqdm==4.70.2
      - xarray==2026.9.0
