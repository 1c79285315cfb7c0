# Each session is tested by a model of the other sessions.
name: session
unit: auto # stimulus where sessions repeat the clips, else trial
pooled: false # one model for everyone
