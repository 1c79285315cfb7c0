"""`Recording`, and the reader of every file format.

A file becomes a `Recording` in three steps, which `reader.open_recording` starts:

1. `formats` picks a reader from `binary` or `text` by the file's ending. The reader returns a
   `Stored`, which says what the file states and judges none of it.
2. `contents.interpret` determines the electrodes, rate, units, markers and breaks, by the same
   rules for every format.
3. `RecordingFile.read` fetches the samples that are asked for, in microvolts.
"""
