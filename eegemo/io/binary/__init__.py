"""Readers of binary formats.

Each `open_*` function reads a file's header and returns a `Stored`, which `eegemo.io.stored`
describes. No reader trusts a size that a file states: it is first compared with what the file
holds, and a truncated file is read as far as it goes. A count that is *stated* comes from a header,
and a count that is *held* is what is really in the file.

| Format | Opened in | With the help of |
|---|---|---|
| EDF, BDF | `edf` | `edf_header` |
| BrainVision | `brainvision` | `packing` |
| EEGLAB | `eeglab` | `packing`, and the MATLAB modules below |
| FIF | `fif` | MNE |
| XDF | `xdf` | `xdf_streams`, `xdf_header`, `xdf_chunks`, `xdf_markers` |
| NumPy | `arrays` | `npyfile`, `packing` |
| MATLAB | `arrays` | `matfile`, `mat_elements`, `mat_streaming`, `mat_hdf5`, `packing` |

`pickles` reads the pickled arrays of DEAP and FACED.
"""
