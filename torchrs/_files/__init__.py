"""Reading and writing snapshots, measurements, known positions, estimates and calibrations.

Each kind of file is read through one of two layers. `containers` gives the named arrays of a NumPy, torch, MATLAB or
HDF5 file, and `csv_reader` gives the columns of a table.
"""
