"""A live session: where its signal comes from, what the subject is asked, and where answers go.

The signal goes through these modules in turn:

- `inputs` and `lsl` read it in packets, from a recording or from a headset.
- `feed` hands the packets out, and notices losses, silence and falling behind.
- `session` records a baseline and a calibration from them, and then answers each window.
- `outputs` takes the answers.

`lsl` relies on `lsl_description` for what a stream's channels are, and on `lsl_timing` for its
time.
"""
